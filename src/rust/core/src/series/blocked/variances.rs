//! The inverse of the information at each reduced estimate, block by block.
//!
//! The remaining information is `J + E`. `J` is the identity less a part of low rank, for the
//! blocks that change much. `E` is the change in the others, and the inverse is expanded in its
//! powers.

use super::{removal_in, Block, Whitened};
use crate::error::Result;
use crate::geometry::downdate::Downdate;
use crate::interface::{Blocks, Contribution, Information, Model, Removal};
use crate::kernel::probe::greatest;
use crate::kernel::triangle::{add_product, pack, triangle_size, unpack};
use crate::kernel::{add_scaled, cut, dot, map_each, norm, Matrix, Rows};
use crate::series::approximation::{
    InverseInformation, Solved, VarianceQuery, SOLUTION_TOLERANCE, VARIANCE_TOLERANCE,
};
use crate::series::information::InformationSums;

/// How many units, or targets of units, are evaluated together.
const TOGETHER: usize = 64;
/// The greatest norm of `E`, and of the error in it, as fractions of the least eigenvalue of `J`.
/// The cube of the first and the second together are within the tolerance.
const SMALL_CHANGE: f64 = 0.03;
const SMALL_ERROR: f64 = 0.6 * VARIANCE_TOLERANCE;
/// A robust variance needs the solutions themselves, and so more powers.
const MOST_POWERS: usize = 4;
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
    /// Whether the solutions are wanted, and not only the variances.
    is_fine: bool,
}

/// The change in each block's information at one point, as a triangle, and the norm of its error.
#[derive(Clone)]
struct Changes {
    triangles: Vec<f64>,
    errors: Vec<f64>,
}

/// A unit's `J` and `E`.
struct Split<'a> {
    downdate: Downdate<'a>,
    changes: Changes,
    /// The norms of `E` and of its error, as fractions of the least eigenvalue of `J`.
    size: f64,
    error: f64,
}

/// The root of twice the sum of squares is at least the Frobenius norm.
fn size_of(triangle: &[f64]) -> f64 {
    (2.0 * dot(triangle, triangle)).sqrt()
}

impl<'a> BlockVariances<'a> {
    pub fn new(model: Model<'a>, blocks: Blocks<'a>, is_fine: bool) -> Result<Self> {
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
        Ok(Self { whitened, expanded, is_fine })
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
        let (r, allowed) =
            (self.whitened.width(), if self.is_fine { SOLUTION_TOLERANCE } else { SMALL_ERROR });
        let each = changes.triangles.chunks_exact_mut(triangle_size(r)).zip(&mut changes.errors);
        for (number, (triangle, error)) in each.enumerate() {
            let is_small = |triangle: &[f64]| size_of(triangle) <= SMALL_CHANGE * least;
            if *error != 0.0 && !(*error <= allowed * least && is_small(triangle)) {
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

    /// `J` and `E` for one unit, if they can be found.
    fn split(
        &self,
        mut changes: Changes,
        point: &dyn Fn(usize) -> Vec<f64>,
        VarianceQuery { rows, lost, .. }: VarianceQuery,
    ) -> Result<Option<Split<'_>>> {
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
            self.separate(&mut changes, point, &touched, least, &mut loss)?;
            let mut downdate = Downdate::default();
            if !loss.signs.is_empty() {
                downdate.set_without(&mut loss.clone(), None, lost);
            }
            if loss.signs.is_empty() || downdate.min_remaining_eigenvalue >= least {
                let sizes = changes.triangles.chunks_exact(triangle_size(r)).map(size_of);
                let size = greatest(sizes) / least;
                let error = greatest(changes.errors.iter().copied()) / least;
                return Ok(Some(Split { downdate, changes, size, error }));
            }
            least = 0.9 * downdate.min_remaining_eigenvalue;
        }
        Ok(None)
    }

    /// Each of some `vectors` times the `E` of its unit.
    fn times_change(&self, units: &[&Split], vectors: &[f64]) -> Vec<f64> {
        let (r, p, columns) = (self.whitened.width(), self.whitened.model.dimension(), units.len());
        let mut local = self.whitened.spread(Rows::new(vectors, p));
        let (mut before, mut after) = (vec![0.0; r], vec![0.0; r]);
        for (number, rows) in local.chunks_exact_mut(r * columns).enumerate() {
            for (column, unit) in units.iter().enumerate() {
                (0..r).for_each(|j| (before[j], after[j]) = (rows[j * columns + column], 0.0));
                let triangle = &unit.changes.triangles[number * triangle_size(r)..];
                add_product(&mut after, 1.0, triangle, &before);
                (0..r).for_each(|j| rows[j * columns + column] = after[j]);
            }
        }
        self.whitened.gather(Rows::new(&local, columns))
    }

    /// `(J + E)^-1 g` for each pair of a unit and a gradient. The variances have one more power of
    /// `E` than the solutions.
    fn expand_inverse(&self, pairs: &[(&Split, &[f64])]) -> Vec<Solved> {
        let (p, units): (_, Vec<&Split>) =
            (self.whitened.model.dimension(), pairs.iter().map(|pair| pair.0).collect());
        let start = |&(unit, gradient): &(&Split, &[f64])| {
            Solved::new(Rows::new(gradient, p), 0.0, |vector| unit.downdate.solve(vector))
        };
        let mut all: Vec<Solved> = pairs.iter().map(start).collect();
        let mut terms: Vec<f64> =
            all.iter().flat_map(|solved| &solved.solutions).copied().collect();
        for power in 1..=MOST_POWERS {
            let (moved, mut tail) = (self.times_change(&units, &terms), 0.0_f64);
            let each = terms.chunks_exact_mut(p).zip(moved.chunks_exact(p));
            for ((solved, unit), (term, moved)) in all.iter_mut().zip(&units).zip(each) {
                term.iter_mut().zip(moved).for_each(|(term, x)| *term = -x);
                unit.downdate.solve(term);
                add_scaled(&mut solved.solutions, 1.0, term);
                if power == 1 {
                    solved.variances[0] -= dot(moved, &solved.solutions);
                }
                let left = unit.size * norm(term) / norm(&solved.solutions);
                solved.error = (left + unit.error) / (1.0 - unit.size - unit.error);
                tail = tail.max(left);
            }
            if !self.is_fine || tail <= SOLUTION_TOLERANCE {
                break;
            }
        }
        all
    }
}

impl InverseInformation for BlockVariances<'_> {
    fn solve(&self, queries: &[VarianceQuery], points: Rows) -> Result<Vec<Option<Solved>>> {
        let mut all = Vec::with_capacity(points.count());
        for some in cut(0..points.count(), TOGETHER) {
            self.whitened.model.control.check()?;
            let spread = self.whitened.spread(points.part(some.clone()));
            let (spread, queries) = (Rows::new(&spread, some.len()), &queries[some]);
            let split = |(column, changes): (usize, Changes)| {
                let point = |block: usize| self.whitened.point_in(block, spread, column);
                self.split(changes, &point, queries[column])
            };
            let splits: Vec<Option<Split>> =
                self.changes(spread).into_iter().enumerate().map(split).collect::<Result<_>>()?;
            let mut pairs = Vec::new();
            for (split, query) in splits.iter().zip(queries) {
                pairs
                    .extend(split.iter().flat_map(|x| query.gradients.iter().map(move |g| (x, g))));
            }
            let mut found = pairs.chunks(TOGETHER).flat_map(|pairs| self.expand_inverse(pairs));
            for (split, query) in splits.iter().zip(queries) {
                let own = found.by_ref().take(query.gradients.count());
                all.push(split.as_ref().map(|_| own.fold(Solved::default(), Solved::joined)));
            }
        }
        Ok(all)
    }
}
