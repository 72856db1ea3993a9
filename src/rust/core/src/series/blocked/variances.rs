//! The model-based variance of each target at each reduced estimate, block by block.
//!
//! The remaining information is `J + E`. `J` is the identity less a part of low rank, for the
//! blocks that change much. `E` is the change in the others, and the inverse is expanded to its
//! square.

use super::{removal_in, Block, Whitened};
use crate::error::Result;
use crate::geometry::downdate::Downdate;
use crate::interface::{Blocks, Contribution, Information, Model, Removal};
use crate::kernel::triangle::{add_product, pack, triangle_size, unpack};
use crate::kernel::{cut, dot, map_each, norm, Matrix, Rows};
use crate::series::approximation::{VarianceApproximation, VarianceQuery, VARIANCE_TOLERANCE};
use crate::series::information::InformationSums;

/// How many units, or targets of units, are evaluated together.
const TOGETHER: usize = 64;
/// The greatest norm of `E`, and of the error in it, as fractions of the least eigenvalue of `J`.
/// The cube of the first and the second together are within the tolerance.
const SMALL_CHANGE: f64 = 0.03;
const SMALL_ERROR: f64 = 0.6 * VARIANCE_TOLERANCE;
/// With less information than this in some direction, subtraction loses too many digits.
const LEAST_EIGENVALUE: f64 = 1e-4;

/// A block's information at the estimate, and its series with the radius.
struct BlockInformation {
    information: Matrix,
    series: Option<(InformationSums, f64)>,
}

pub struct BlockVariances<'a> {
    whitened: Whitened<'a>,
    expanded: Vec<BlockInformation>,
}

/// The change in each block's information at one point, as a triangle, and the norm of its error.
#[derive(Clone)]
struct Changes {
    triangles: Vec<f64>,
    errors: Vec<f64>,
}

/// A unit's `J` and `E`, with the gradient `g` of one target.
type Pair<'p> = (&'p Downdate<'p>, &'p Changes, &'p [f64]);

impl<'a> BlockVariances<'a> {
    pub fn new(model: Model<'a>, blocks: Blocks<'a>) -> Result<Self> {
        let whitened = Whitened::new(model, blocks)?;
        let r = whitened.width();
        let expand = |block: &Block| {
            let summands = block.summands()?;
            let series = block.within_radius(model.scale.residual, 0.01, |radius| {
                let mut sums = InformationSums::new(r);
                sums.add_rows(&*summands, 0..block.rows.len(), radius);
                let error = if sums.exact.is_empty() {
                    sums.bound.norm() * radius * radius
                } else {
                    f64::INFINITY
                };
                (sums, error)
            });
            let information =
                block.information(&vec![0.0; r], Removal::default(), Information::Expected)?;
            Ok(BlockInformation { information, series })
        };
        let expanded = map_each(model.control, &whitened.blocks, expand)?;
        Ok(Self { whitened, expanded })
    }

    /// The changes that the series give at each column of `spread`.
    fn changes(&self, spread: Rows) -> Vec<Changes> {
        let (r, count) = (self.whitened.width(), self.expanded.len());
        let size = triangle_size(r);
        let none =
            Changes { triangles: vec![0.0; count * size], errors: vec![f64::INFINITY; count] };
        let (mut all, mut points) = (vec![none; spread.width()], vec![0.0; r * spread.width()]);
        for (number, expanded) in self.expanded.iter().enumerate() {
            let Some((sums, radius)) = &expanded.series else { continue };
            for (j, row) in spread.part(number * r..(number + 1) * r).iter().enumerate() {
                points[j..].iter_mut().step_by(r).zip(row).for_each(|(out, x)| *out = *x);
            }
            let (points, bound) = (Rows::new(&points, r), Rows::new(sums.bound.as_slice(), r));
            sums.change.each(points, |k, triangle| {
                let s = points.row(k);
                if norm(s) <= *radius {
                    all[k].errors[number] =
                        bound.iter().zip(s).map(|(row, x)| x * dot(row, s)).sum();
                    all[k].triangles[number * size..][..size].copy_from_slice(triangle);
                }
            });
        }
        all
    }

    /// Moves from `changes` to `loss` the blocks that are too large for an information whose least
    /// eigenvalue is `least`, and evaluates those whose series is too rough.
    fn separate(
        &self,
        changes: &mut Changes,
        point: &dyn Fn(usize) -> Vec<f64>,
        touched: &[(usize, Vec<usize>)],
        least: f64,
        loss: &mut Contribution,
    ) -> Result<()> {
        let r = self.whitened.width();
        let each = changes.triangles.chunks_exact_mut(triangle_size(r)).zip(&mut changes.errors);
        for (number, (triangle, error)) in each.enumerate() {
            // The root of twice the sum of squares is at least the Frobenius norm.
            let is_small =
                |triangle: &[f64]| (2.0 * dot(triangle, triangle)).sqrt() <= SMALL_CHANGE * least;
            if *error != 0.0 && !(*error <= SMALL_ERROR * least && is_small(triangle)) {
                let (block, removal) = (&self.whitened.blocks[number], removal_in(touched, number));
                let now = block.information(&point(number), removal, Information::Expected)?;
                triangle.copy_from_slice(&pack(&(now - &self.expanded[number].information)));
                *error = 0.0;
            }
            if !is_small(triangle) {
                self.whitened.add_loss(number, -unpack(triangle, r), loss);
                triangle.fill(0.0);
            }
        }
        Ok(())
    }

    /// `J` for one unit, if that can be found. `changes` is left holding `E`.
    fn downdate(
        &self,
        changes: &mut Changes,
        point: &dyn Fn(usize) -> Vec<f64>,
        VarianceQuery { rows, lost, .. }: VarianceQuery,
    ) -> Result<Option<Downdate<'_>>> {
        let (r, touched) = (self.whitened.width(), self.whitened.touched_by(rows));
        for (number, own) in &touched {
            let (summands, s) = (self.whitened.blocks[*number].summands()?, point(*number));
            let mut sum = Matrix::zeros(r, r);
            own.iter().for_each(|&row| {
                summands.add_information(row, &s, Removal::default(), -1.0, &mut sum)
            });
            let triangle = &mut changes.triangles[number * triangle_size(r)..];
            triangle.iter_mut().zip(pack(&sum)).for_each(|(entry, x)| *entry += x);
        }
        let (mut loss, mut least) = (Contribution::default(), 0.9);
        loss.reset(self.whitened.model.dimension());
        while least >= LEAST_EIGENVALUE {
            self.separate(changes, point, &touched, least, &mut loss)?;
            let mut downdate = Downdate::default();
            if !loss.signs.is_empty() {
                downdate.set_without(&mut loss.clone(), None, lost);
            }
            if loss.signs.is_empty() || downdate.min_remaining_eigenvalue >= least {
                return Ok(Some(downdate));
            }
            least = 0.9 * downdate.min_remaining_eigenvalue;
        }
        Ok(None)
    }

    /// `g' (J + E)^-1 g` for each pair.
    fn expand_inverse(&self, pairs: &[Pair]) -> Vec<f64> {
        let (r, p, columns) = (self.whitened.width(), self.whitened.model.dimension(), pairs.len());
        let mut solved: Vec<f64> =
            pairs.iter().flat_map(|(.., gradient)| *gradient).copied().collect();
        solved.chunks_exact_mut(p).zip(pairs).for_each(|(y, (downdate, ..))| downdate.solve(y));
        let mut local = self.whitened.spread(Rows::new(&solved, p));
        let (mut before, mut after) = (vec![0.0; r], vec![0.0; r]);
        for (number, rows) in local.chunks_exact_mut(r * columns).enumerate() {
            for (column, (_, changes, _)) in pairs.iter().enumerate() {
                (0..r).for_each(|j| (before[j], after[j]) = (rows[j * columns + column], 0.0));
                add_product(
                    &mut after,
                    1.0,
                    &changes.triangles[number * triangle_size(r)..],
                    &before,
                );
                (0..r).for_each(|j| rows[j * columns + column] = after[j]);
            }
        }
        let moved = self.whitened.gather(Rows::new(&local, columns));
        let variance = |(k, (downdate, _, gradient)): (usize, &Pair)| {
            let (y, moved) = (&solved[k * p..][..p], &moved[k * p..][..p]);
            let mut again = moved.to_vec();
            downdate.solve(&mut again);
            dot(gradient, y) - dot(y, moved) + dot(moved, &again)
        };
        pairs.iter().enumerate().map(variance).collect()
    }
}

impl VarianceApproximation for BlockVariances<'_> {
    fn variances(&self, queries: &[VarianceQuery], points: Rows) -> Result<Vec<Option<Vec<f64>>>> {
        let mut variances = Vec::with_capacity(points.count());
        for some in cut(0..points.count(), TOGETHER) {
            self.whitened.model.control.check()?;
            let spread = self.whitened.spread(points.part(some.clone()));
            let spread = Rows::new(&spread, some.len());
            let (mut changes, mut downdates) = (self.changes(spread), Vec::new());
            for (column, k) in some.clone().enumerate() {
                let point = |block: usize| self.whitened.point_in(block, spread, column);
                downdates.push(self.downdate(&mut changes[column], &point, queries[k])?);
            }
            let mut pairs = Vec::new();
            for ((k, downdate), changes) in some.clone().zip(&downdates).zip(&changes) {
                let Some(downdate) = downdate else { continue };
                pairs.extend(
                    queries[k].gradients.iter().map(|gradient| (downdate, changes, gradient)),
                );
            }
            let mut found = pairs.chunks(TOGETHER).flat_map(|pairs| self.expand_inverse(pairs));
            for (k, downdate) in some.zip(&downdates) {
                variances.push(
                    downdate
                        .as_ref()
                        .map(|_| found.by_ref().take(queries[k].gradients.count()).collect()),
                );
            }
        }
        Ok(variances)
    }
}
