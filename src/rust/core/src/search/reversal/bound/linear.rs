//! Lower bounds for least squares with any design, after Rubinstein and Hopkins (2025).
//!
//! With the names of [`super::relaxation`], the change in the target is
//! `z' W r + (B' W z)' (I - D)^-1 (B' W r)`. For any `a > 0` and
//! `w = (sqrt(a) z + r / sqrt(a)) / 2`, the last term is at most `|B' W w|^2 / (1 - |D|)`.

use super::counts::Counts;
use super::levels::{lone_rows, partitions, Factors, Level};
use super::line::{scales, Judge, Line};
use super::region::{first_not, Region, Sets};
use super::relaxation::{Relaxation, Sizes};
use super::scores::Terms;
use super::Flip;
use crate::error::Result;
use crate::kernel::{add_scaled, norm, Control, Rows, Work};
use crate::units::{Groups, Units};

/// The values of `a` that are tried for a sign, as multiples of a guess.
const BALANCES: [f64; 5] = [0.5, 0.7, 1.0, 1.4, 2.0];

/// What is asked of a fit by least squares.
pub struct Linear<'a> {
    pub control: &'a Control,
    pub flip: &'a Flip<'a>,
    pub units: &'a Units,
    pub factors: Factors<'a>,
    /// The line of a test and its counts. Without them, the line is 0.
    pub test: Option<(Line, &'a Counts<'a>)>,
}

/// The fit with some levels taken out, and with nothing left in the rows that are fitted exactly.
struct Reduced<'a> {
    relaxation: Relaxation<'a>,
    terms: Terms<'a>,
    is_alone: &'a [bool],
    /// All those levels, even any that go only whole.
    levels: &'a [Level],
}

impl Reduced<'_> {
    /// The vectors `w`. The guess at `a` makes the two terms of each about equally large.
    fn mixtures(&self, balances: &[f64]) -> Vec<Vec<f64>> {
        let (Terms { rows, weights, residuals, .. }, relaxation) = (self.terms, self.relaxation);
        let size = |values: &[f64]| {
            let sizes = rows.iter().zip(values).map(|(row, x)| norm(row) * x.abs());
            relaxation.up_to(sizes)[relaxation.most.div_ceil(2)]
        };
        let guess = Some(size(residuals) / size(weights)).filter(|x| x.is_normal());
        let mixture = |balance: &f64| {
            let root = (balance * guess.unwrap_or(1.0)).sqrt();
            weights.iter().zip(residuals).map(|(z, r)| 0.5 * (root * z + r / root)).collect()
        };
        balances.iter().map(mixture).collect()
    }

    /// The least information that is left without `size` units.
    fn least(&self, sizes: &Sizes, size: usize) -> f64 {
        1.0 - sizes.information[size] - size as f64 * self.relaxation.rounding
    }

    /// For each unit, the rank that can go with it: that of its levels and its lone rows.
    fn parameters(&self) -> Vec<f64> {
        let mut marks: Vec<f64> = self.is_alone.iter().map(|&alone| f64::from(alone)).collect();
        for level in self.levels {
            level.rows.iter().for_each(|&row| marks[row] += (level.rows.len() as f64).recip());
        }
        let units = self.terms.units;
        (0..units.count()).map(|x| units.rows(&x).iter().map(|&row| marks[row]).sum()).collect()
    }
}

impl Linear<'_> {
    /// An error in `A` or `r` moves the change by at most this, over the least information squared.
    fn rounding(&self) -> f64 {
        let (tangent, n) = (self.flip.tangent, self.flip.tangent.residuals.len() as f64);
        10.0 * tangent.rounding * norm(&tangent.residuals) + tangent.noise * n.sqrt()
    }

    fn of_sign(&self, fit: &Reduced, allowed: &mut Work) -> Result<usize> {
        let (relaxation, error) = (fit.relaxation, self.rounding());
        let first_order = relaxation.products(fit.terms.weights, fit.terms.residuals)?;
        relaxation.first_possible(&fit.mixtures(&BALANCES), allowed, |sizes| {
            let is_ruled_out = |&k: &usize| {
                let left = fit.least(sizes, k);
                let length = sizes.lengths.iter().map(|all| all[k]).fold(f64::INFINITY, f64::min);
                let most = first_order[k] + length * length / left + error / (left * left);
                left > 0.0 && most < self.flip.distance
            };
            Ok(1 + (1..=relaxation.most).take_while(is_ruled_out).count())
        })
    }

    fn of_test(
        &self,
        fit: &Reduced,
        (line, counts): (Line, &Counts),
        allowed: &mut Work,
    ) -> Result<usize> {
        let (relaxation, Terms { weights: z, residuals: r, .. }) = (fit.relaxation, fit.terms);
        let scales = scales(Some(counts), self.flip.tangent.rows(), fit.is_alone);
        let alone = Units::Rows(r.len());
        let judge = Judge::new(line, fit.terms, Some(counts), (&scales, &alone));
        let against: Vec<f64> = z.iter().map(|z| -z).collect();
        let of_levels = [(z, r), (&against, r), (z, z), (r, r)]
            .map(|(x, y)| relaxation.level_products(x, y))
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        let vectors = [vec![z.to_vec(), r.to_vec()], fit.mixtures(&[1.0])].concat();
        let (parameters, error) = (fit.parameters(), self.rounding());
        let region = |sizes: &Sizes, k: usize| {
            let (least, [pull, score, mixed]) =
                (fit.least(sizes, k), [0, 1, 2].map(|j| sizes.lengths[j][k]));
            let products = [(mixed * mixed).min(pull * score), pull * score];
            let squares = [0, 1].map(|j| of_levels[2 + j][k] + [pull, score][j].powi(2) / least);
            (least > 0.0).then(|| Region {
                remainders: [0, 1].map(|j| of_levels[j][k] + products[j] / least),
                variance: [0.0, squares[0]],
                least,
                moves: relaxation.levels.is_empty().then_some([pull / least, score / least]),
                squares: Some(squares),
                bends: Vec::new(),
                rounding: 4.0 * error / least.powi(3),
                relative_rounding: 10.0 * k as f64 * relaxation.rounding / least.powi(2),
            })
        };
        relaxation.first_possible(&vectors, allowed, |sizes| {
            first_not(relaxation.most, |k| {
                self.control.check()?;
                let lost = Sets::of_up_to(k).largest_sum(parameters.iter().copied()).round();
                Ok(region(sizes, k).is_some_and(|x| judge.rules_out(k, &x, lost as usize)))
            })
        })
    }

    /// No smaller set of units reaches the line. The result is at most `most + 1`. A finer bound is
    /// tried only while the work stays within what is `allowed`.
    pub fn lower_bound(&self, most: usize, mut allowed: Work) -> Result<usize> {
        let Self { control, flip, units, factors, test } = *self;
        let (rows, is_alone) = (flip.tangent.rows(), &lone_rows(flip));
        let (n, p, by_rows) = (rows.count(), rows.width(), matches!(units, Units::Rows(_)));
        let cleared = |values: &[f64]| -> Vec<f64> {
            values.iter().zip(is_alone).map(|(&x, &alone)| if alone { 0.0 } else { x }).collect()
        };
        let (weights, residuals) =
            (&cleared(&flip.tangent.times(&flip.gradient)), &cleared(&flip.tangent.residuals));
        // Units of several rows must take a level whole, or not at all.
        let owners = Groups::new(units, n);
        let is_usable =
            |rows: &[usize]| by_rows || rows.iter().all(|&x| owners.of(x) == owners.of(rows[0]));
        let mut best = 1;
        for partition in partitions(control, flip, factors, is_alone, is_usable)? {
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
            let (rows, rounding) = (Rows::new(&centred, p), flip.tangent.rounding);
            let levels = if by_rows { &partition.levels[..] } else { &[] };
            let most = most.min(if by_rows { partition.ceiling } else { most });
            let mut relaxation = Relaxation { control, rounding, rows, units, levels, most };
            if test.is_none() {
                // The first part alone shows how far any bound can reach.
                let first_order = relaxation.plain_products(weights, residuals);
                relaxation.most =
                    first_order.partition_point(|&x| x < flip.distance).clamp(1, most);
            }
            let of_scores = Work::product(n, p, p) * if test.is_some() { 2.0 } else { 0.0 };
            let work = relaxation.level_work() + of_scores;
            if work > allowed {
                continue;
            }
            allowed -= work;
            let terms = Terms { rows, weights, residuals, units };
            let fit = &Reduced { relaxation, terms, is_alone, levels: &partition.levels };
            best = best.max(match test {
                Some(test) => self.of_test(fit, test, &mut allowed)?,
                None => self.of_sign(fit, &mut allowed)?,
            });
        }
        Ok(best)
    }
}
