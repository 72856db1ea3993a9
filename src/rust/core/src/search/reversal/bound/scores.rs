//! Bounds on the sum of the squared scores of some clusters, in any refit of a region.
//!
//! A refit's scores are `s - x + e`: the full fit's, less those of the rows that go, and what the
//! moves `d` and `t` add.

use super::form::{Form, Shared};
use super::region::{Region, Sets};
use super::relaxation::{greatest_eigenvalue, information_in, sum_of};
use crate::kernel::{add_scaled, norm, Rows};
use crate::units::{Groups, Units};

/// The least and the greatest weight on `|x|^2` where `x' e` is split into squares.
const BALANCE: (f64, f64) = (1e-6, 4.0);

/// The rows of a fit, and the target's part in each.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    /// The design, less any levels.
    pub rows: Rows<'a>,
    /// `z` and `r`.
    pub weights: &'a [f64],
    pub residuals: &'a [f64],
    pub units: &'a Units,
}

/// The rows of one unit in one cluster.
struct Piece {
    unit: usize,
    score: f64,
    /// How fast that changes with `d` and with `t`.
    slopes: [f64; 2],
}

struct Cluster {
    score: f64,
    pieces: Vec<Piece>,
    /// Whether it may lose only some of its rows.
    is_shared: bool,
}

/// One way of clustering the rows.
pub struct Scores<'a> {
    terms: Terms<'a>,
    members: &'a Units,
    /// What multiplies each row's score.
    scales: &'a [f64],
    clusters: Vec<Cluster>,
    shared: Shared,
    /// `|s|`.
    length: f64,
    /// The most that `d` and `t` of length 1 add to `|e|`, and to `s' e`.
    norms: [f64; 2],
    pulls: [f64; 2],
    /// The most that their product adds to `|e|`.
    curvature: f64,
    /// The longest that `r` and `z` are within a cluster.
    longest: [f64; 2],
}

impl<'a> Scores<'a> {
    pub fn new(terms: Terms<'a>, members: &'a Units, scales: &'a [f64]) -> Self {
        let Terms { rows: all, weights, residuals, units } = terms;
        let scaled = |x: &[f64]| x.iter().zip(scales).map(|(x, y)| x * y).collect::<Vec<_>>();
        let (factors, p) = ([scaled(residuals), scaled(weights)], all.width());
        let groups = Groups::new(units, all.count());
        let owners: Vec<usize> = (0..all.count()).map(|x| groups.of(x).unwrap_or(!0)).collect();
        let score = |rows: &[usize]| rows.iter().map(|&k| weights[k] * factors[0][k]).sum::<f64>();
        let (mut slopes, mut clusters) = ([Vec::new(), Vec::new()], Vec::new());
        let (mut information, mut longest) = (0.0_f64, [0.0_f64; 2]);
        for cluster in 0..members.count() {
            let rows = members.rows(&cluster);
            for (k, factor) in factors.iter().enumerate() {
                slopes[k].extend(sum_of(all, rows, factor));
                longest[k] = longest[k].max(rows.iter().map(|&x| factor[x].powi(2)).sum());
            }
            information = information.max(information_in(all, rows));
            let split = Units::split_by(rows.iter().copied(), &owners);
            let piece = |(unit, rows): &(usize, Vec<usize>)| Piece {
                unit: *unit,
                score: score(rows),
                slopes: [0, 1].map(|k| norm(&sum_of(all, rows, &factors[k]))),
            };
            let pieces = split.iter().filter(|(unit, _)| *unit != !0).map(piece).collect();
            clusters.push(Cluster { score: score(rows), pieces, is_shared: split.len() > 1 });
        }
        let scores: Vec<f64> = clusters.iter().map(|cluster| cluster.score).collect();
        let slopes = [0, 1].map(|k| Rows::new(&slopes[k], p));
        let parts = |x: &Cluster| x.pieces.iter().map(|piece| (piece.unit, piece.score)).collect();
        Self {
            shared: Shared(clusters.iter().filter(|x| x.is_shared).map(parts).collect()),
            length: norm(&scores),
            norms: slopes.map(|rows| greatest_eigenvalue(rows.gram(|_| 1.0)).abs().sqrt()),
            pulls: slopes.map(|rows| rows.combine(&scores).norm()),
            curvature: information.sqrt() * scales.iter().copied().fold(0.0, f64::max),
            longest: longest.map(f64::sqrt),
            terms,
            members,
            scales,
            clusters,
        }
    }

    /// What a glm's changing weights add to `|e|`.
    fn bending(&self, bends: &[f64], [d, t]: [f64; 2]) -> f64 {
        let of_row = |&row: &usize| {
            let length = norm(self.terms.rows.row(row));
            let weight = self.terms.weights[row].abs() + length * d;
            self.scales[row] * weight * 0.5 * bends[row] * length * t
        };
        let clusters = if bends.is_empty() { 0 } else { self.members.count() };
        let of_cluster = |cluster: usize| self.members.rows(&cluster).iter().map(of_row).sum();
        norm(&(0..clusters).map(of_cluster).collect::<Vec<f64>>())
    }

    /// Bounds on `|e|` and on `|s' e|`, from the lengths of `d` and `t`.
    fn by_moves(&self, sets: Sets, region: &Region, [d, t]: [f64; 2]) -> [f64; 2] {
        let count = self.terms.units.count();
        // The rows that go take their own parts of `e` with them.
        let (mut taken, mut weighted, mut most) = (vec![0.0; count], vec![0.0; count], 0.0_f64);
        let part = |piece: &Piece| piece.slopes[0] * d + piece.slopes[1] * t;
        for Cluster { score, pieces, is_shared } in &self.clusters {
            pieces.iter().for_each(|piece| weighted[piece.unit] += score.abs() * part(piece));
            if *is_shared {
                pieces.iter().for_each(|piece| taken[piece.unit] += part(piece));
                most = most.max(sets.largest_sum(pieces.iter().map(part)));
            }
        }
        let rest = self.curvature * d * t + self.bending(&region.bends, [d, t]);
        let [by_norms, by_pulls] = [self.norms, self.pulls].map(|[a, b]| a * d + b * t);
        [
            by_norms + (most * sets.largest_sum(taken)).sqrt() + rest,
            by_pulls + sets.largest_sum(weighted) + self.length * rest,
        ]
    }

    /// The same, by whatever the `region` has.
    fn errors(&self, sets: Sets, region: &Region) -> [f64; 2] {
        let [mut length, product] =
            region.moves.map_or([f64::INFINITY; 2], |moves| self.by_moves(sets, region, moves));
        if let Some([z, r]) = region.squares.map(|squares| squares.map(f64::sqrt)) {
            let scale = self.scales.iter().copied().fold(0.0, f64::max);
            length = length.min(self.longest[0] * z + self.longest[1] * r + scale * z * r);
        }
        let product = product.min(self.length * length);
        [length + region.rounding, product + self.length * region.rounding]
    }

    /// A bound on the sum from above if `side` is 1, and from below if it is -1.
    pub fn form(&self, sets: Sets, region: &Region, side: f64) -> Form<'_> {
        let (count, [length, product]) = (self.terms.units.count(), self.errors(sets, region));
        let [mut linear, mut whole, mut all] = [(); 3].map(|()| vec![0.0; count]);
        for cluster in &self.clusters {
            for &Piece { unit, score, .. } in &cluster.pieces {
                linear[unit] -= 2.0 * cluster.score * score;
                whole[unit] += if cluster.is_shared { 0.0 } else { score * score };
                all[unit] += score * score;
            }
        }
        // Any balance gives a bound. This one makes its two terms about equal.
        let balance = (length / sets.largest_sum(all).sqrt()).clamp(BALANCE.0, BALANCE.1);
        let balance = match self.shared.0.is_empty() {
            _ if side > 0.0 => balance,
            true => balance.min(1.0),
            false => 1.0,
        };
        let factor = 1.0 + side * balance;
        add_scaled(&mut linear, factor, &whole);
        let of_errors = 2.0 * side * product + (1.0 + side / balance) * length * length;
        Form {
            base: self.length.powi(2) + of_errors,
            each: linear,
            squares: vec![(factor, &self.shared)],
        }
    }
}
