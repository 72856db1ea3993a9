//! The equations of some data, real or interpolated, and the search for their solution.

use std::borrow::Cow;

use super::newton::{LocalScale, NewtonModel};
use crate::clustered::{ClusterSums, EquationValues, Extent, Unknowns};
use crate::error::Result;
use crate::estimate::contraction::Contraction;
use crate::kernel::{Control, Matrix, Vector};
use crate::status::Status;

/// In standard errors: a step that is only rounding, and one that may be if it does not shrink.
const NOISE: f64 = 1e-10;
const STAGNANT: f64 = 1e-6;
/// A step with a fresh Jacobian that shrinks by less than this has met the rounding.
const SLOW: f64 = 0.5;
/// A slower search takes a new Jacobian.
const FAST: f64 = 0.2;
/// The longest step on the local scale. A longer one could pass over a minimum, on its way to 0.
const LONGEST: f64 = 0.6;
/// A search that comes this near a solution, on the local scale, would end there.
const CAPTURED: f64 = 0.03;
/// Other searches start from variances this much larger.
const FAR: f64 = 10.0;
/// Unknowns this large have run off to infinity.
const ENDLESS: f64 = 1e14;
const MOST_STEPS: usize = 300;

/// Gives the sums of all the data at some unknowns.
pub type SumsAt<'a> = &'a (dyn Fn(&Vector, Extent) -> Vec<f64> + Sync);

/// The equations at one point.
#[derive(Clone)]
pub struct Iterate {
    pub point: Vector,
    pub sums: Vec<f64>,
    pub values: EquationValues,
}

/// The equations of some sums, without some rows.
#[derive(Clone, Copy)]
pub struct System<'a> {
    pub control: &'a Control,
    pub clusters: &'a dyn ClusterSums,
    /// The sorted positions of those rows.
    pub gone: &'a [usize],
    /// What stands in for passes over the data, if anything does.
    pub interpolated: Option<SumsAt<'a>>,
}

impl<'a> System<'a> {
    /// That of all the rows, by real passes.
    pub fn whole(control: &'a Control, clusters: &'a dyn ClusterSums) -> Self {
        Self { control, clusters, gone: &[], interpolated: None }
    }

    pub fn unknowns(&self) -> &Unknowns {
        self.clusters.unknowns()
    }

    /// The equations, given the sums of all the data. `None` where they are not defined.
    pub fn complete(&self, point: &Vector, extent: Extent, mut sums: Vec<f64>) -> Option<Iterate> {
        if !self.gone.is_empty() {
            self.clusters.subtract(point.as_slice(), extent, self.gone, &mut sums);
        }
        let values =
            sums.iter().all(|x| x.is_finite()).then(|| self.clusters.equations(&sums))??;
        values.gradient.norm().is_finite().then(|| Iterate { point: point.clone(), sums, values })
    }

    pub fn at(&self, point: &Vector, extent: Extent) -> Result<Option<Iterate>> {
        self.control.check()?;
        let sums = match self.interpolated {
            Some(totals) => totals(point, extent),
            None => self.clusters.total(point.as_slice(), extent),
        };
        Ok(self.complete(point, extent, sums))
    }

    /// The equations at each of `points`, unless one is not defined.
    pub fn at_each(&self, points: &[Vector], extent: Extent) -> Result<Option<Vec<Iterate>>> {
        points.iter().map(|point| self.at(point, extent)).collect()
    }

    /// The Jacobian from the equations `here` and one step along each local axis.
    pub fn newton<'f>(
        &self,
        scale: Cow<'f, LocalScale>,
        here: &Iterate,
        around: &[Iterate],
    ) -> Option<NewtonModel<'f>> {
        let change = |there: &Iterate| &there.values.gradient - &here.values.gradient;
        let jacobian = scale.jacobian(&around.iter().map(change).collect::<Vec<_>>());
        NewtonModel::new(self.unknowns(), scale, (&here.point, &here.values.gradient), jacobian)
    }

    pub fn newton_at(&self, here: &Iterate) -> Result<Option<NewtonModel<'static>>> {
        let scale = LocalScale::at(self.unknowns(), &here.point);
        let around = self.at_each(&scale.around(&here.point, 1.0), Extent::Estimate)?;
        Ok(around.and_then(|around| self.newton(Cow::Owned(scale), here, &around)))
    }

    /// Steps from `start` with one Jacobian, until the error is within `tolerance` of the distance
    /// from `origin`. `None` if the steps do not shrink fast.
    pub fn approach(
        &self,
        newton: &NewtonModel,
        (origin, start): (&Vector, &Vector),
        tolerance: f64,
    ) -> Result<Option<Iterate>> {
        let (mut point, mut steps) = (start.clone(), Contraction::after(f64::INFINITY));
        while let Some(at) = self.at(&point, Extent::Estimate)? {
            point = newton.advanced(&self.unknowns().cone, &at.point, &at.values.gradient);
            let length = newton.length(&(&point - &at.point));
            if length <= NOISE || !steps.admits(length) {
                return Ok((length < STAGNANT).then_some(at));
            }
            if steps.has_converged(tolerance, newton.length(&(&point - origin))) {
                return Ok(Some(at));
            }
        }
        Ok(None)
    }

    /// The equations at the end of `step` from `here`, or of a part of it that is an improvement,
    /// and whether it was taken whole.
    fn damp(
        &self,
        newton: &NewtonModel,
        here: &Iterate,
        step: &Vector,
    ) -> Result<Option<(Iterate, bool)>> {
        let (length, criterion) = (newton.length(step), here.values.criterion);
        let is_better = |there: &Iterate| match self.unknowns().has_criterion {
            // So short a step gains less than the criterion's rounding.
            _ if length < 1e-4 => true,
            true => there.values.criterion <= criterion + 1e-12 * criterion.abs(),
            false => newton.length_of_error(&there.values.gradient) < length,
        };
        let (along, free) = (&newton.scale.inverse * step, self.unknowns().cone.free);
        let longest = (LONGEST / along.rows_range(free..).norm().max(0.1 * along.amax())).min(1.0);
        for halvings in 0..30 {
            let share = longest * 0.5_f64.powi(halvings);
            let there = self.at(&(&here.point + step * share), Extent::Estimate)?;
            if let Some(there) = there.filter(is_better) {
                return Ok(Some((there, share == 1.0)));
            }
        }
        Ok(None)
    }

    /// Damped Newton steps from `start`, to the limit of rounding. The search gives up if it comes
    /// near a `known` solution.
    pub fn solve(
        &self,
        start: &Vector,
        known: Option<&Vector>,
    ) -> Result<std::result::Result<Iterate, Status>> {
        let Some(mut at) = self.at(start, Extent::Estimate)? else {
            return Ok(Err(Status::OutOfRange));
        };
        let (mut kept, mut previous) = (None::<NewtonModel>, f64::INFINITY);
        for _ in 0..MOST_STEPS {
            let is_fresh = kept.is_none();
            let Some(newton) = kept.take().map_or_else(|| self.newton_at(&at), |x| Ok(Some(x)))?
            else {
                break;
            };
            let next = newton.advanced(&self.unknowns().cone, &at.point, &at.values.gradient);
            let (step, inverse) = (&next - &at.point, &newton.scale.inverse);
            let length = newton.length(&step);
            let is_stuck = is_fresh && length < STAGNANT && length > SLOW * previous;
            if length <= NOISE || is_stuck {
                // The last step puts a variance at exactly 0.
                return Ok(Ok(self.at(&next, Extent::Estimate)?.unwrap_or(at)));
            }
            let gap = |known: &Vector, point: &Vector| (inverse * (known - point)).norm();
            if known.is_some_and(|x| gap(x, &next) < CAPTURED && gap(x, &at.point) < FAST) {
                break;
            }
            if next.amax() > ENDLESS {
                return Ok(Err(Status::NoFiniteEstimate));
            }
            match self.damp(&newton, &at, &step)? {
                Some((there, is_whole)) => {
                    let is_near = is_whole && (inverse * step).norm() < FAST;
                    kept = (is_near && (is_fresh || length < FAST * previous)).then_some(newton);
                    (at, previous) = (there, length);
                }
                None if is_fresh => break,
                None => {}
            }
        }
        Ok(Err(Status::NotConverged))
    }

    /// The other minima that are reached from variances of 0, from far larger ones, and from each
    /// variance and each perfect correlation alone.
    pub fn other_minima(&self, found: &Iterate) -> Result<Vec<Iterate>> {
        let (cone, mut other_minima) = (&self.unknowns().cone, Vec::new());
        let larger = |x: Matrix| (Matrix::identity(x.nrows(), x.nrows()) + x) * FAR;
        let mut starts =
            vec![cone.changed(&found.point, |x| x * 0.0), cone.changed(&found.point, larger)];
        if cone.dimension() > cone.free + 1 {
            let alone = cone.inward().columns_range(cone.free..) * FAR;
            starts.extend(alone.column_iter().map(|x| &starts[0] + x).collect::<Vec<_>>());
            let opposed = |x: Matrix| x.map_with_location(|a, b, x| if a == b { x } else { -x });
            starts.extend(starts[2..].iter().map(|x| cone.changed(x, opposed)).collect::<Vec<_>>());
        }
        for (k, start) in starts.iter().enumerate() {
            if *start != found.point && !starts[..k].contains(start) {
                other_minima.extend(self.solve(start, Some(&found.point))?);
            }
        }
        // Along a flat direction they are the same minimum.
        let differs =
            |other: &Iterate| (other.values.criterion - found.values.criterion).abs() > 1e-6;
        Ok(other_minima.into_iter().filter(differs).collect())
    }
}

/// The lowest of some minima.
pub fn lowest(found: Iterate, other_minima: Vec<Iterate>) -> Iterate {
    let lower =
        |a: Iterate, b: Iterate| if b.values.criterion < a.values.criterion { b } else { a };
    other_minima.into_iter().fold(found, lower)
}
