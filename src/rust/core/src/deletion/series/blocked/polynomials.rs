//! A polynomial for each block, and the choice of the blocks to evaluate exactly instead.

use super::{removal_in, Block, Whitened};
use crate::deletion::series::polynomial::{monomial_count, Polynomial, Sums, LANES};
use crate::deletion::series::{Rises, TOTALS_TOLERANCE};
use crate::error::Result;
use crate::kernel::blocks::{cut, map_each};
use crate::kernel::products::{add_scaled, dot, norm, Rows};
use crate::kernel::Matrix;
use crate::model::capabilities::Blocks;
use crate::model::cubic::Remainder;
use crate::model::taylor::{Expansion, CHISQ_ORDER};
use crate::model::{Information, Model, Removal, Totals};

/// How many points are evaluated together.
pub(super) const TOGETHER: usize = 4 * LANES;
/// A polynomial of this many numbers is cheaper than the rows of any block.
const SMALL_POLYNOMIAL: usize = 3000;

struct Polynomials {
    deviance: Polynomial,
    chisq: Polynomial,
    radius: f64,
}

/// What is known of a block at the estimate.
pub(super) struct Expanded {
    totals: Totals,
    pub observed: Matrix,
    /// The most that a step of length 1 takes the slope of a row towards 0, as a fraction of it.
    pub reach: f64,
    chisq_gradient: Vec<f64>,
    polynomials: Option<Polynomials>,
}

pub struct BlockSeries<'a> {
    pub(super) whitened: Whitened<'a>,
    pub(super) expanded: Vec<Expanded>,
    /// The gradient of chi-squared at the estimate, and its length.
    pub(super) chisq_gradient: Vec<f64>,
    pub(super) chisq_slope: f64,
    pub(super) units: usize,
}

/// Every block at some points. Each array has a column for each point.
pub(super) struct Table {
    pub columns: usize,
    /// A row for each coordinate of each block.
    pub points: Vec<f64>,
    pub scores: Vec<f64>,
    /// A row for each block.
    lengths: Vec<f64>,
    rises: Vec<Totals>,
}

impl Expanded {
    fn new(block: &Block, residual: f64) -> Result<Self> {
        let (n, r, summands) =
            (block.rows.len(), block.predictor.rows().width(), block.summands()?);
        let pays =
            |order: &usize| monomial_count(r, order - 1) * r <= SMALL_POLYNOMIAL.max(n * (r + 25));
        let order = [4, 3].into_iter().find(pays);
        let mut chisq_gradient = vec![0.0; r];
        let expand = |radius: f64| {
            let mut expansion = Expansion::new(order.unwrap_or(3), radius);
            (0..n).for_each(|row| summands.expand(row, &mut expansion));
            chisq_gradient.fill(0.0);
            for (u, term) in
                Rows::new(&expansion.chisq.directions, r).iter().zip(&expansion.chisq.terms)
            {
                add_scaled(&mut chisq_gradient, term.series[0], u);
            }
            let bounds = [&expansion.deviance, &expansion.chisq].map(|terms| terms.bound_trace(r));
            let error = bounds[0] * radius.powi(expansion.order as i32 - 1) / r as f64;
            (expansion, if bounds[1].is_finite() { error } else { f64::INFINITY })
        };
        let found = block.within_radius(residual, 0.01, expand).filter(|_| order.is_some());
        let polynomials = found.map(|(expansion, radius)| {
            let [deviance, chisq] =
                [(&expansion.deviance, expansion.order), (&expansion.chisq, CHISQ_ORDER)].map(
                    |(terms, order)| {
                        let mut sums = Sums::new(r, order);
                        sums.add_terms(terms);
                        sums.polynomial()
                    },
                );
            Polynomials { deviance, chisq, radius }
        });
        let (origin, all) = (vec![0.0; r], Removal::default());
        let open =
            block.likelihood.separable().map(|found| found.sensitivities(block.predictor.base()));
        let reaches = open.transpose()?.into_iter().flatten().zip(block.predictor.rows().iter());
        Ok(Self {
            reach: reaches.map(|(open, row)| open.ratio * norm(row)).fold(0.0, f64::max),
            totals: block.evaluate(&origin, all, &mut origin.clone())?,
            observed: block.information(&origin, all, Information::Observed)?,
            chisq_gradient,
            polynomials,
        })
    }

    #[inline]
    fn remainder(&self, length: f64) -> Remainder {
        match self.polynomials.as_ref().filter(|found| length <= found.radius) {
            Some(Polynomials { deviance, chisq, .. }) => Remainder {
                score: 0.5 * deviance.gradient_error(length),
                totals: Totals {
                    deviance: deviance.value_error(length),
                    chisq: chisq.value_error(length),
                },
            },
            None => Remainder {
                score: f64::INFINITY,
                totals: Totals { deviance: f64::INFINITY, chisq: f64::INFINITY },
            },
        }
    }
}

impl<'a> BlockSeries<'a> {
    /// The series for about this many `units`.
    pub fn new(model: Model<'a>, blocks: Blocks<'a>, units: usize) -> Result<Self> {
        let whitened = Whitened::new(model, blocks)?;
        let expand = |block: &Block| Expanded::new(block, model.scale.residual);
        let expanded = map_each(model.control, &whitened.blocks, expand)?;
        let local: Vec<f64> =
            expanded.iter().flat_map(|block| &block.chisq_gradient).copied().collect();
        let chisq_gradient: Vec<f64> = whitened.maps().combine(&local).data.into();
        Ok(Self { whitened, expanded, chisq_slope: norm(&chisq_gradient), chisq_gradient, units })
    }

    /// Every block's polynomials at these points: the deviance and chi-squared, to these `orders`.
    pub(super) fn tabulate<'p>(
        &self,
        points: impl Iterator<Item = &'p [f64]>,
        orders: [usize; 2],
    ) -> Table {
        let (r, p) = (self.whitened.width(), self.whitened.model.dimension());
        let mut padded: Vec<f64> = points.flatten().copied().collect();
        let columns = (padded.len() / p).next_multiple_of(LANES);
        padded.resize(columns * p, 0.0);
        let points = self.whitened.spread(Rows::new(&padded, p));
        let (mut scores, mut lengths) =
            (vec![0.0; points.len()], Vec::with_capacity(points.len() / r));
        let mut rises = Vec::with_capacity(points.len() / r);
        let (mut s, mut gradient, mut scratch) =
            (vec![[0.0; LANES]; r], vec![[0.0; LANES]; r], Vec::new());
        for (block, expanded) in self.expanded.iter().enumerate() {
            for first in (0..columns).step_by(LANES) {
                let place = |j: usize| (block * r + j) * columns + first;
                let mut squares = [0.0; LANES];
                for (j, lanes) in s.iter_mut().enumerate() {
                    lanes.copy_from_slice(&points[place(j)..][..LANES]);
                    squares.iter_mut().zip(lanes).for_each(|(square, x)| *square += *x * *x);
                }
                lengths.extend(squares.map(f64::sqrt));
                let Some(found) = &expanded.polynomials else {
                    rises.extend([Totals::default(); LANES]);
                    continue;
                };
                let chisq = found.chisq.evaluate_lanes(orders[1], &s, &mut gradient, &mut scratch);
                let deviance =
                    found.deviance.evaluate_lanes(orders[0], &s, &mut gradient, &mut scratch);
                rises.extend(
                    deviance
                        .into_iter()
                        .zip(chisq)
                        .map(|(deviance, chisq)| Totals { deviance, chisq }),
                );
                for (j, lanes) in gradient.iter().enumerate() {
                    scores[place(j)..][..LANES].copy_from_slice(&lanes.map(|x| -0.5 * x));
                }
            }
        }
        Table { columns, points, scores, lengths, rises }
    }

    /// Adds to `exact` the blocks with the largest remainders at one point, until the rest are
    /// within what is `allowed`. Returns the remainder of the rest.
    ///
    /// The errors in the blocks' scores are orthogonal, so their squares add.
    pub(super) fn choose_exact(
        &self,
        table: &Table,
        column: usize,
        allowed: Remainder,
        exact: &mut Vec<usize>,
    ) -> Remainder {
        let remainder = |block: usize| {
            self.expanded[block].remainder(table.lengths[block * table.columns + column])
        };
        let share = |found: Remainder| {
            let share = (found.score / allowed.score).powi(2)
                + found.totals.deviance / allowed.totals.deviance
                + found.totals.chisq / allowed.totals.chisq;
            if share.is_nan() {
                f64::INFINITY
            } else {
                share
            }
        };
        let total = |exact: &[usize]| {
            let (mut sum, mut skipped) = (Remainder::default(), exact.iter().peekable());
            for block in
                (0..self.expanded.len()).filter(|block| skipped.next_if_eq(&block).is_none())
            {
                let found = remainder(block);
                sum += Remainder { score: found.score * found.score, ..found };
            }
            Remainder { score: sum.score.sqrt(), ..sum }
        };
        let found = total(exact);
        if share(found) <= 1.0 {
            return found;
        }
        let others = (0..self.expanded.len()).filter(|block| exact.binary_search(block).is_err());
        let mut shares: Vec<(f64, usize)> =
            others.map(|block| (share(remainder(block)), block)).collect();
        // Those below this could all stay, so they need no sorting.
        let small = 0.1 / shares.len() as f64;
        shares.retain(|(share, _)| *share > small);
        shares.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut sum = 0.1;
        for (share, block) in shares {
            sum += share;
            if sum > 0.8 {
                exact.push(block);
            }
        }
        exact.sort_unstable();
        total(exact)
    }

    /// Corrects one column of the table for the `exact` blocks and for a unit's rows, and returns
    /// the fall in the totals.
    pub(super) fn correct(
        &self,
        table: &mut Table,
        column: usize,
        exact: &[usize],
        touched: &[(usize, Vec<usize>)],
    ) -> Result<Totals> {
        let (r, columns) = (self.whitened.width(), table.columns);
        let inexact = touched
            .iter()
            .map(|(block, _)| *block)
            .filter(|block| exact.binary_search(block).is_err());
        for (k, number) in exact.iter().copied().chain(inexact).enumerate() {
            let (block, removal) = (&self.whitened.blocks[number], removal_in(touched, number));
            let s = self.whitened.point_in(number, Rows::new(&table.points, columns), column);
            let rise = &mut table.rises[number * columns + column];
            let mut score = vec![0.0; r];
            if k < exact.len() {
                *rise = block.evaluate(&s, removal, &mut score)? - self.expanded[number].totals;
            } else {
                score = self.whitened.point_in(number, Rows::new(&table.scores, columns), column);
                let summands = block.summands()?;
                for &row in removal.rows {
                    *rise =
                        *rise - summands.evaluate(row, &s, Removal::default(), -1.0, &mut score);
                }
            }
            (0..r).for_each(|j| table.scores[(number * r + j) * columns + column] = score[j]);
        }
        let mut rise = Totals::default();
        table.rises[column..].iter().step_by(columns).for_each(|part| rise += *part);
        Ok(rise.times(-1.0))
    }
}

impl Rises for BlockSeries<'_> {
    fn is_likely(&self, _: f64) -> bool {
        true
    }

    fn rises(&self, points: Rows) -> Result<Vec<f64>> {
        let mut rises = Vec::with_capacity(points.count());
        for some in cut(0..points.count(), TOGETHER) {
            let mut table = self.tabulate(points.part(some.clone()).iter(), [4, 0]);
            for (column, t) in points.part(some).iter().enumerate() {
                let (deviance, mut exact) = (0.5 * TOTALS_TOLERANCE * dot(t, t), Vec::new());
                if deviance.is_nan() || deviance == 0.0 {
                    rises.push(deviance);
                    continue;
                }
                let allowed =
                    Remainder { score: f64::MAX, totals: Totals { deviance, chisq: f64::MAX } };
                let error = self.choose_exact(&table, column, allowed, &mut exact).totals.deviance;
                let rise = -self.correct(&mut table, column, &exact, &[])?.deviance;
                rises.push(if error <= TOTALS_TOLERANCE * rise.abs() { rise } else { f64::NAN });
            }
        }
        Ok(rises)
    }
}
