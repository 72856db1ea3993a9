//! A polynomial for each block, and the choice of the blocks to evaluate exactly instead.

use super::{removal_in, Block, Whitened};
use crate::error::Result;
use crate::interface::{
    Blocks, Contribution, Expansion, Information, Model, Remainder, Removal, Totals, CHISQ_ORDER,
};
use crate::kernel::{add_scaled, cut, distinct, dot, map_each, norm, Matrix, Rows};
use crate::series::approximation::{Approximation, Budget, InformationUpdate, Orders, Query};
use crate::series::polynomial::{monomial_count, Polynomials, PowerSums, LANES};

/// How many points are evaluated together.
const TOGETHER: usize = 4 * LANES;
/// A polynomial of this many numbers is cheaper than the rows of any block.
const SMALL_POLYNOMIAL: usize = 3000;

/// What is known of a block at the estimate.
struct Expanded {
    totals: Totals,
    observed: Matrix,
    /// The most that a step of length 1 takes the slope of a row towards 0, as a fraction of it.
    reach: f64,
    chisq_gradient: Vec<f64>,
    polynomials: Option<Polynomials>,
}

pub struct BlockSeries<'a> {
    whitened: Whitened<'a>,
    expanded: Vec<Expanded>,
    /// The gradient of chi-squared at the estimate, and its length.
    chisq_gradient: Vec<f64>,
    chisq_slope: f64,
}

/// Every block at some points. Each array has a column for each point.
struct BlockTable {
    columns: usize,
    /// A row for each coordinate of each block.
    points: Vec<f64>,
    scores: Vec<f64>,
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
                        let mut sums = PowerSums::new(r, order);
                        sums.add_terms(terms);
                        sums.polynomial()
                    },
                );
            Polynomials { deviance, chisq: Some(chisq), radius, map: None }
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
        self.polynomials.as_ref().map_or(Remainder::UNBOUNDED, |found| found.remainder(length))
    }
}

impl<'a> BlockSeries<'a> {
    pub fn new(model: Model<'a>, blocks: Blocks<'a>) -> Result<Self> {
        let whitened = Whitened::new(model, blocks)?;
        let expand = |block: &Block| Expanded::new(block, model.scale.residual);
        let expanded = map_each(model.control, &whitened.blocks, expand)?;
        let local: Vec<f64> =
            expanded.iter().flat_map(|block| &block.chisq_gradient).copied().collect();
        let chisq_gradient: Vec<f64> = whitened.maps().combine(&local).data.into();
        Ok(Self { whitened, expanded, chisq_slope: norm(&chisq_gradient), chisq_gradient })
    }

    /// Every block's polynomials at these `points`.
    fn tabulate(&self, points: Rows, orders: Orders) -> BlockTable {
        let (r, p) = (self.whitened.width(), points.width());
        let mut padded: Vec<f64> = points.iter().flatten().copied().collect();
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
                let Some(Polynomials { deviance, chisq: Some(chisq), .. }) = &expanded.polynomials
                else {
                    rises.extend([Totals::default(); LANES]);
                    continue;
                };
                let chisq = chisq.evaluate_lanes(orders.chisq, &s, &mut gradient, &mut scratch);
                let deviance =
                    deviance.evaluate_lanes(orders.deviance, &s, &mut gradient, &mut scratch);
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
        BlockTable { columns, points, scores, lengths, rises }
    }

    /// Adds to `exact` the blocks with the largest remainders at one point, until the rest are
    /// within what is `allowed`. Returns the remainder of the rest.
    ///
    /// The errors in the blocks' scores are orthogonal, so their squares add.
    fn choose_exact(
        &self,
        table: &BlockTable,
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
    fn correct(
        &self,
        table: &mut BlockTable,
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

impl Approximation for BlockSeries<'_> {
    /// Any error can be met, by evaluating more of the blocks exactly.
    fn query<'s>(&'s self, rows: &'s [usize], _: &[f64], budget: Budget) -> Option<Query<'s>> {
        Some(Query { rows, allowed: budget(None), ..Query::default() })
    }

    fn evaluate(
        &self,
        queries: &mut [&mut Query],
        points: Rows,
        orders: Orders,
    ) -> Result<Vec<f64>> {
        let mut scores = Vec::with_capacity(points.count() * points.width());
        for some in cut(0..points.count(), TOGETHER) {
            self.whitened.model.control.check()?;
            let mut table = self.tabulate(points.part(some.clone()), orders);
            for (column, query) in queries[some.clone()].iter_mut().enumerate() {
                query.remainder =
                    self.choose_exact(&table, column, query.allowed, query.exact.to_mut());
                let touched = self.whitened.touched_by(query.rows);
                query.fall = self.correct(&mut table, column, &query.exact, &touched)?;
            }
            let gathered = self.whitened.gather(Rows::new(&table.scores, table.columns));
            scores.extend(&gathered[..some.len() * points.width()]);
        }
        Ok(scores)
    }

    fn chisq_slope(&self) -> f64 {
        self.chisq_slope
    }

    fn chisq_change(&self, _: &[f64], step: &[f64]) -> Option<f64> {
        Some(dot(&self.chisq_gradient, step))
    }

    fn information_update(&self) -> Option<&dyn InformationUpdate> {
        Some(self)
    }
}

impl InformationUpdate for BlockSeries<'_> {
    fn loss(&self, query: &Query, point: &[f64], negligible: f64) -> Result<Contribution> {
        let touched = self.whitened.touched_by(query.rows);
        let moved = distinct(touched.iter().map(|(block, _)| block).chain(&*query.exact).copied());
        let mut loss = Contribution::default();
        loss.reset(point.len());
        for number in moved {
            let s: Vec<f64> = self.whitened.map(number).iter().map(|row| dot(row, point)).collect();
            let removal = removal_in(&touched, number);
            let now =
                self.whitened.blocks[number].information(&s, removal, Information::Observed)?;
            let lost = &self.expanded[number].observed - now;
            if !removal.rows.is_empty() || lost.norm() > negligible {
                self.whitened.add_loss(number, lost, &mut loss);
            }
        }
        Ok(loss)
    }

    fn reach(&self, query: &Query) -> f64 {
        query.exact.iter().map(|&block| self.expanded[block].reach).fold(0.0, f64::max)
    }

    fn exact_rows(&self, query: &Query) -> usize {
        query.exact.iter().map(|&block| self.whitened.blocks[block].rows.len()).sum()
    }
}
