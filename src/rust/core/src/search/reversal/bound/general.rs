//! A lower bound for any design, after Rubinstein and Hopkins (2025).
//!
//! Some levels are taken out of `A`, which leaves `B`. Let `W` be the inverse of `I - H` for those
//! levels alone, and `D = B' W B`. Then the change is `z' W r + (B' W z)' (I - D)^-1 (B' W r)`. For
//! any `a > 0` and `w = (sqrt(a) z + r / sqrt(a)) / 2`, that is at most
//! `z' W r + |B' W w|^2 / (1 - |D|)`. Each of the three parts is bounded for every size of set.

use rayon::prelude::*;

use super::knapsack::{at_most, largest_sums, with_group};
use super::levels::{lone_rows, partitions, Factors, Level};
use super::subset_sums::SubsetSums;
use super::Flip;
use crate::error::Result;
use crate::kernel::{
    add_scaled, cut, dot, least_eigenvalue, norm, Control, Matrix, Rows, Work, PARTS,
};
use crate::units::Units;

/// The values of `a` that are tried, as multiples of a guess.
const BALANCES: [f64; 5] = [0.5, 0.7, 1.0, 1.4, 2.0];
/// The rows of `B B'` are made this many at a time.
const GRAM_ROWS: usize = 64;
/// The work of looking at one entry of it.
const ENTRY: Work = Work(25.0);

/// `B`, `z` and `r`, with nothing left in the rows that are fitted exactly.
struct Relaxation<'a> {
    control: &'a Control,
    flip: &'a Flip<'a>,
    centred: Rows<'a>,
    weights: &'a [f64],
    residuals: &'a [f64],
    /// The largest size of set that matters.
    most: usize,
}

/// For sets of up to each size, bounds on `z' W r`, on `|D|`, and on `|B' W w|` for each `w`.
struct TermBounds {
    first_order: Vec<f64>,
    information: Vec<f64>,
    lengths: Vec<Vec<f64>>,
}

fn add_to(sums: &mut [f64], more: &[f64]) {
    add_scaled(sums, 1.0, more);
}

fn tighten(bounds: &mut [f64], others: impl IntoIterator<Item = f64>) {
    bounds.iter_mut().zip(others).for_each(|(bound, other)| *bound = bound.min(other));
}

impl Relaxation<'_> {
    fn up_to(&self, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        at_most(&largest_sums(values, self.most), self.most)
    }

    /// The vectors `w`. The guess at `a` makes the two terms of each about equally large.
    fn mixtures(&self) -> Vec<Vec<f64>> {
        let size = |values: &[f64]| {
            let sizes = self.centred.iter().zip(values).map(|(row, x)| norm(row) * x.abs());
            self.up_to(sizes)[self.most.div_ceil(2)]
        };
        let guess = Some(size(self.residuals) / size(self.weights)).filter(|x| x.is_normal());
        let mixture = |balance: f64| {
            let root = (balance * guess.unwrap_or(1.0)).sqrt();
            self.weights
                .iter()
                .zip(self.residuals)
                .map(|(z, r)| 0.5 * (root * z + r / root))
                .collect()
        };
        BALANCES.map(mixture).into()
    }

    /// The parts by the triangle inequality over `units`, as if `W` were the identity.
    fn by_triangles(&self, units: &Units, mixtures: &[Vec<f64>]) -> TermBounds {
        let (centred, p) = (self.centred, self.centred.width());
        let each = |value: &dyn Fn(&[usize]) -> f64| {
            self.up_to((0..units.count()).map(|unit| value(units.rows(&unit))))
        };
        let information = |rows: &[usize]| {
            let own: Vec<f64> = rows.iter().flat_map(|&row| centred.row(row)).copied().collect();
            let own = Rows::new(&own, p);
            let entry = |i: usize, j: usize| dot(own.row(i), own.row(j));
            match rows.len() {
                0 => 0.0,
                1 => entry(0, 0),
                size if size < p => -least_eigenvalue(-Matrix::from_fn(size, size, entry)),
                _ => -least_eigenvalue(-own.gram(|_| 1.0)),
            }
        };
        let length = |rows: &[usize], w: &[f64]| match *rows {
            [row] => norm(centred.row(row)) * w[row].abs(),
            _ => {
                let mut sum = vec![0.0; p];
                rows.iter().for_each(|&row| add_scaled(&mut sum, w[row], centred.row(row)));
                norm(&sum)
            }
        };
        TermBounds {
            first_order: each(&|rows| {
                rows.iter().map(|&k| self.weights[k] * self.residuals[k]).sum()
            }),
            information: each(&information),
            lengths: mixtures.iter().map(|w| each(&|rows| length(rows, w))).collect(),
        }
    }

    /// Tightens the parts of single rows by the entries of `B B'`. `|D|` is at most the Frobenius
    /// norm of its block, and at most the largest absolute sum of a row there.
    fn refine(&self, parts: &mut TermBounds, mixtures: &[Vec<f64>]) -> Result<()> {
        let (centred, n) = (self.centred, self.centred.count());
        let sum_span = |span: std::ops::Range<usize>| {
            let mut sums = vec![SubsetSums::new(self.most); mixtures.len() + 2];
            for block in cut(span, GRAM_ROWS) {
                self.control.check()?;
                let mut gram = vec![0.0; block.len() * n];
                centred.add_products(centred.part(block.clone()), &mut gram);
                for (row, entries) in block.zip(gram.chunks_exact_mut(n)) {
                    let own = std::mem::take(&mut entries[row]);
                    sums[0].add_row(own * own, entries.iter().map(|x| x * x));
                    sums[1].add_row(own, entries.iter().map(|x| x.abs()));
                    for (sums, w) in sums[2..].iter_mut().zip(mixtures) {
                        let others = entries.iter().zip(w).map(|(x, other)| x * other * w[row]);
                        sums.add_row(own * w[row] * w[row], others);
                    }
                }
            }
            Ok(sums)
        };
        let spans: Vec<_> = cut(0..n, n.div_ceil(PARTS).max(GRAM_ROWS)).collect();
        let mut found =
            spans.into_par_iter().map(sum_span).collect::<Result<Vec<_>>>()?.into_iter();
        let mut all = found.next().unwrap_or_default();
        found.for_each(|more| all.iter_mut().zip(more).for_each(|(sums, more)| sums.join(more)));
        for (k, (blocks, rows)) in all.into_iter().map(SubsetSums::finish).enumerate() {
            match k {
                0 => tighten(&mut parts.information, blocks.into_iter().map(f64::sqrt)),
                1 => tighten(&mut parts.information, rows),
                _ => tighten(&mut parts.lengths[k - 2], blocks.into_iter().map(f64::sqrt)),
            }
        }
        Ok(())
    }

    /// What one level adds to each part, for each number of its rows. With `u` its vector,
    /// `W = I + u u' / (1 - u' u)` on the rows that go, and `W` adds nothing if they all do.
    fn of_level(&self, level: &Level, mixtures: &[Vec<f64>]) -> TermBounds {
        let (rows, u, size) = (&level.rows, &level.values, level.rows.len());
        let entry = |i: usize, j: usize| {
            u[i] * u[j] * dot(self.centred.row(rows[i]), self.centred.row(rows[j]))
        };
        let mut sums = SubsetSums::new(size);
        (0..size).for_each(|i| {
            sums.add_row(entry(i, i), (0..size).filter(|&j| j != i).map(|j| entry(i, j)))
        });
        // The level's rows of B sum to 0, so those that go are as long as those that stay.
        let squares = sums.finish().0;
        let length =
            |k: usize| (squares[k].min(squares[size - k]) + self.flip.tangent.rounding).sqrt();
        let lightest = largest_sums(u.iter().map(|u| -u * u), size);
        let over_kept = |value: &dyn Fn(usize) -> f64| -> Vec<f64> {
            (0..size)
                .map(|k| if k == 0 { 0.0 } else { value(k) / -lightest[size - k] })
                .chain([0.0])
                .collect()
        };
        let extremes = |values: &[f64]| {
            [1.0, -1.0].map(|side| {
                largest_sums(rows.iter().zip(u).map(|(&k, u)| side * u * values[k]), size)
            })
        };
        let ([z_up, z_down], [r_up, r_down]) = (extremes(self.weights), extremes(self.residuals));
        let product = |k: usize| {
            let corners = [z_down[k] * r_down[k], -z_up[k] * r_down[k], -z_down[k] * r_up[k], 0.0];
            corners.into_iter().fold(z_up[k] * r_up[k], f64::max)
        };
        let mut first_order =
            largest_sums(rows.iter().map(|&k| self.weights[k] * self.residuals[k]), size);
        add_to(&mut first_order, &over_kept(&product));
        let lengths = |w: &Vec<f64>| {
            let [up, down] = extremes(w);
            over_kept(&|k| length(k) * up[k].max(down[k]))
        };
        TermBounds {
            first_order,
            information: over_kept(&|k| length(k).powi(2)),
            lengths: mixtures.iter().map(lengths).collect(),
        }
    }

    /// Allows for levels that lose only some of their rows.
    fn add_levels(
        &self,
        parts: &mut TermBounds,
        levels: &[Level],
        mixtures: &[Vec<f64>],
    ) -> Result<()> {
        let mut gains: Vec<f64> =
            self.weights.iter().zip(self.residuals).map(|(z, r)| z * r).collect();
        levels.iter().flat_map(|level| &level.rows).for_each(|&row| gains[row] = 0.0);
        parts.first_order = self.up_to(gains);
        let mut information = vec![0.0; self.most + 1];
        let mut lengths = vec![information.clone(); mixtures.len()];
        for level in levels {
            self.control.check()?;
            let own = self.of_level(level, mixtures);
            parts.first_order = with_group(&parts.first_order, &own.first_order);
            information = with_group(&information, &own.information);
            lengths.iter_mut().zip(&own.lengths).for_each(|(all, own)| *all = with_group(all, own));
        }
        add_to(&mut parts.information, &information);
        parts.lengths.iter_mut().zip(&lengths).for_each(|(all, more)| add_to(all, more));
        Ok(())
    }

    /// The first size that the parts do not rule out.
    fn first_possible(&self, parts: &TermBounds) -> usize {
        let (tangent, n) = (self.flip.tangent, self.residuals.len() as f64);
        // An error in A or r moves the change by at most this, over the least information squared.
        let error = 10.0 * tangent.rounding * norm(&tangent.residuals) + tangent.noise * n.sqrt();
        let is_ruled_out = |&k: &usize| {
            let left = 1.0 - parts.information[k] - k as f64 * tangent.rounding;
            let length =
                parts.lengths.iter().map(|lengths| lengths[k]).fold(f64::INFINITY, f64::min);
            let most = parts.first_order[k] + length * length / left + error / (left * left);
            left > 0.0 && most < self.flip.distance
        };
        1 + (1..=self.most).take_while(is_ruled_out).count()
    }
}

/// No smaller set of `units` flips the sign. The result is at most `most + 1`. A finer bound is
/// tried only while the work stays within what is `allowed`.
pub fn lower_bound(
    control: &Control,
    flip: &Flip,
    units: &Units,
    factors: Factors,
    most: usize,
    mut allowed: Work,
) -> Result<usize> {
    let (rows, is_alone) = (flip.tangent.rows(), lone_rows(flip));
    let (n, p, by_rows) = (rows.count(), rows.width(), matches!(units, Units::Rows(_)));
    let cleared = |values: &[f64]| -> Vec<f64> {
        values.iter().zip(&is_alone).map(|(&x, &alone)| if alone { 0.0 } else { x }).collect()
    };
    let (weights, residuals) =
        (cleared(&flip.tangent.times(&flip.gradient)), cleared(&flip.tangent.residuals));
    // Units of several rows must take a level whole, or not at all.
    let mut owners = vec![usize::MAX; n];
    (0..units.count())
        .for_each(|unit| units.rows(&unit).iter().for_each(|&row| owners[row] = unit));
    let is_usable =
        |rows: &[usize]| by_rows || rows.iter().all(|&row| owners[row] == owners[rows[0]]);
    let mut best = 1;
    for partition in partitions(control, flip, factors, &is_alone, is_usable)? {
        if best > most || (by_rows && partition.ceiling <= best) {
            break;
        }
        let mut centred: Vec<f64> = rows.iter().flatten().copied().collect();
        (0..n).filter(|&row| is_alone[row]).for_each(|row| centred[row * p..][..p].fill(0.0));
        for Level { rows, values, coordinates } in &partition.levels {
            for (&row, value) in rows.iter().zip(values) {
                add_scaled(&mut centred[row * p..][..p], -value, coordinates.as_slice());
            }
        }
        let (centred, weights, residuals) = (Rows::new(&centred, p), &weights, &residuals);
        let mut problem = Relaxation { control, flip, centred, weights, residuals, most };
        // The first part alone shows how far any bound can reach.
        let reach =
            problem.by_triangles(units, &[]).first_order.partition_point(|&x| x < flip.distance);
        problem.most = most.min(reach).min(if by_rows { partition.ceiling } else { most }).max(1);
        let levels = if by_rows { &partition.levels[..] } else { &[] };
        let sizes = levels.iter().map(|level| level.rows.len());
        let work = Work(
            sizes.map(|size| size * (7 * problem.most + size * (p + 20))).sum::<usize>() as f64,
        );
        if work > allowed {
            continue;
        }
        allowed -= work;
        let mixtures = problem.mixtures();
        let mut parts = problem.by_triangles(units, &mixtures);
        let each = (ENTRY + Work(0.2 * p as f64)) * n as f64 + ENTRY * (40 * problem.most) as f64;
        let work = each * n as f64;
        if by_rows && work <= allowed {
            allowed -= work;
            problem.refine(&mut parts, &mixtures)?;
        }
        if !levels.is_empty() {
            problem.add_levels(&mut parts, levels, &mixtures)?;
        }
        best = best.max(problem.first_possible(&parts));
    }
    Ok(best)
}
