//! Bounds on the sum of the squared scores of some clusters, in any refit of a region.
//!
//! A refit's scores are `s - x + e`: the full fit's, less those of the rows that go, and what the
//! moves `d` and `t` add.

use std::rc::Rc;

use super::form::{Form, Shared};
use super::region::{Region, Sets};
use super::relaxation::{greatest_eigenvalue, information_in, sum_of};
use crate::kernel::{add_scaled, dot, norm, Rows};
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

/// What `d` and `t` of length 1 do to the scores, through `E` and through `F`.
#[derive(Clone, Copy)]
struct Slopes {
    /// The most that they add to `|e|`, and to `s' e`.
    norms: [f64; 2],
    pulls: [f64; 2],
    /// The length of what has been taken from every row of each.
    means: [f64; 2],
}

/// One way of clustering the rows.
pub struct Scores<'a> {
    terms: Terms<'a>,
    members: &'a Units,
    /// What multiplies each row's score.
    scales: &'a [f64],
    clusters: Vec<Cluster>,
    /// `|s|`.
    length: f64,
    /// For a bound from below, and from above.
    slopes: [Slopes; 2],
    /// The most that the product of `d` and `t` adds to `|e|`.
    curvature: f64,
    /// The longest that `r` and `z` are within a cluster.
    longest: [f64; 2],
}

/// What is known of `e`.
struct Errors {
    /// Bounds on its length and on `|s' e|`, but for the parts of the rows that go.
    length: f64,
    product: f64,
    /// The lengths of `d` and `t`, if those parts are still to be allowed for.
    moves: [f64; 2],
}

impl Slopes {
    /// From the rows of `E` and `F`, less their means if they are `centred`.
    fn new(rows: &[Vec<f64>; 2], scores: &[f64], centred: bool) -> Self {
        let (count, share) = (scores.len(), f64::from(centred) / scores.len() as f64);
        let [a, b] = [0, 1].map(|k| {
            let (mut values, p) = (rows[k].clone(), rows[k].len() / count);
            let mean = Rows::new(&values, p).combine(&vec![share; count]);
            values.chunks_exact_mut(p).for_each(|row| add_scaled(row, -1.0, mean.as_slice()));
            let rows = Rows::new(&values, p);
            let norm = greatest_eigenvalue(rows.gram(|_| 1.0)).abs().sqrt();
            [norm, rows.combine(scores).norm(), mean.norm()]
        });
        Self { norms: [a[0], b[0]], pulls: [a[1], b[1]], means: [a[2], b[2]] }
    }
}

impl<'a> Scores<'a> {
    pub fn new(terms: Terms<'a>, members: &'a Units, scales: &'a [f64]) -> Self {
        let Terms { rows: all, weights, residuals, units } = terms;
        let scaled = |x: &[f64]| x.iter().zip(scales).map(|(x, y)| x * y).collect::<Vec<_>>();
        let factors = [scaled(residuals), scaled(weights)];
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
        // A refit's scores sum to 0, unless they are scaled. So taking a constant from all of them
        // can only make them longer, and most of `F t` is such a constant.
        let can_centre =
            members.count() < all.count() && scales.iter().all(|&x| x == 0.0 || x == 1.0);
        let plain = Slopes::new(&slopes, &scores, false);
        Self {
            length: norm(&scores),
            slopes: [plain, if can_centre { Slopes::new(&slopes, &scores, true) } else { plain }],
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

    /// By whichever the `region` bounds better: the moves, or the changes in `z` and `r`.
    fn errors(&self, region: &Region, slopes: Slopes) -> Errors {
        let by_moves = region.moves.map(|moves| {
            let rest = self.curvature * moves[0] * moves[1] + self.bending(&region.bends, moves);
            let product = dot(&slopes.pulls, &moves) + self.length * rest;
            Errors { length: dot(&slopes.norms, &moves) + rest, product, moves }
        });
        let [z, r] = region.squares.map_or([f64::INFINITY; 2], |squares| squares.map(f64::sqrt));
        let scale = self.scales.iter().copied().fold(0.0, f64::max);
        let length = self.longest[0] * z + self.longest[1] * r + scale * z * r;
        let by_changes = Errors { length, product: self.length * length, moves: [0.0; 2] };
        by_moves
            .filter(|found| region.squares.is_none() || found.length <= length)
            .unwrap_or(by_changes)
    }

    /// A bound on the sum from above if `side` is 1, and from below if it is -1.
    pub fn form(&self, sets: Sets, region: &Region, side: f64) -> Form {
        let (count, slopes) = (self.terms.units.count(), self.slopes[usize::from(side > 0.0)]);
        let Errors { length, product, moves } = self.errors(region, slopes);
        let (length, product) = (length + region.rounding, product + self.length * region.rounding);
        let ([mut linear, mut whole, mut all], mut shared) =
            ([(); 3].map(|()| vec![0.0; count]), Vec::new());
        for cluster in &self.clusters {
            // The rows that go take their own parts of `e` with them.
            let taken = |piece: &Piece| dot(&piece.slopes, &moves);
            let mean = if cluster.is_shared { 0.0 } else { dot(&slopes.means, &moves) };
            for piece @ &Piece { unit, score, .. } in &cluster.pieces {
                let doubt = side * cluster.score.abs() * (taken(piece) + mean);
                linear[unit] += 2.0 * (doubt - cluster.score * score);
                whole[unit] += if cluster.is_shared { 0.0 } else { score * score };
                all[unit] += score * score;
            }
            let ends = |x: &Piece| (x.unit, [taken(x) + x.score, taken(x) - x.score]);
            shared.extend(cluster.is_shared.then(|| cluster.pieces.iter().map(ends).collect()));
        }
        // Any balance gives a bound. This one makes its two terms about equal.
        let balance = (length / sets.largest_sum(all).sqrt()).clamp(BALANCE.0, BALANCE.1);
        let balance = match shared.is_empty() {
            _ if side > 0.0 => balance,
            true => balance.min(1.0),
            false => 1.0,
        };
        let factor = 1.0 + side * balance;
        add_scaled(&mut linear, factor, &whole);
        let of_errors = 2.0 * side * product + (1.0 + side / balance) * length * length;
        let squares = vec![(factor, Rc::new(Shared(shared)))];
        Form { base: self.length.powi(2) + of_errors, each: linear, squares }
    }
}
