//! The equations of some data, real or interpolated, and the search for their solution.

use std::borrow::Cow;

use super::local::{Frame, Local};
use crate::error::Result;
use crate::kernel::control::Control;
use crate::kernel::{Matrix, Vector};
use crate::model::clustered::{Depth, Equated, Study, Unknowns};
use crate::status::Status;

/// In standard errors: a step that is only rounding, and one that may be if it does not shrink.
const NOISE: f64 = 1e-10;
const STAGNANT: f64 = 1e-6;
/// Steps must shrink at least this fast for the last one to bound the error.
const CONTRACTION: f64 = 0.5;
/// A slower search takes a new Jacobian.
const FAST: f64 = 0.2;
/// The longest step in the frame. A longer one could pass over a minimum, on its way to 0.
const LONGEST: f64 = 0.6;
/// A search that comes this near a solution, in the frame, would end there.
const CAPTURED: f64 = 0.03;
/// Other searches start from variances this much larger.
const FAR: f64 = 10.0;
/// Unknowns this large have run off to infinity.
const ENDLESS: f64 = 1e14;
const MOST_STEPS: usize = 300;

/// Gives the sums of all the data at some unknowns.
pub type Totals<'a> = &'a (dyn Fn(&Vector, Depth) -> Vec<f64> + Sync);

/// The equations at one point.
#[derive(Clone)]
pub struct At {
    pub point: Vector,
    pub sums: Vec<f64>,
    pub equated: Equated,
}

/// A study without some rows.
#[derive(Clone, Copy)]
pub struct System<'a> {
    pub control: &'a Control,
    pub study: &'a dyn Study,
    /// The sorted positions of those rows.
    pub gone: &'a [usize],
    /// What stands in for passes over the data, if anything does.
    pub surrogate: Option<Totals<'a>>,
}

impl<'a> System<'a> {
    /// That of all the study's rows, by real passes.
    pub fn whole(control: &'a Control, study: &'a dyn Study) -> Self {
        Self { control, study, gone: &[], surrogate: None }
    }

    pub fn unknowns(&self) -> &Unknowns {
        self.study.unknowns()
    }

    /// The equations, given the sums of all the data. `None` where they are not defined.
    pub fn complete(&self, point: &Vector, depth: Depth, mut sums: Vec<f64>) -> Option<At> {
        if !self.gone.is_empty() {
            self.study.subtract(point.as_slice(), depth, self.gone, &mut sums);
        }
        let equated = sums.iter().all(|x| x.is_finite()).then(|| self.study.equate(&sums))??;
        equated.gradient.norm().is_finite().then(|| At { point: point.clone(), sums, equated })
    }

    pub fn at(&self, point: &Vector, depth: Depth) -> Result<Option<At>> {
        self.control.check()?;
        let sums = match self.surrogate {
            Some(totals) => totals(point, depth),
            None => self.study.total(point.as_slice(), depth),
        };
        Ok(self.complete(point, depth, sums))
    }

    /// The equations at each of `points`, unless one is not defined.
    pub fn at_each(&self, points: &[Vector], depth: Depth) -> Result<Option<Vec<At>>> {
        points.iter().map(|point| self.at(point, depth)).collect()
    }

    /// The Jacobian from the equations `here` and one step along each of the frame's.
    pub fn local<'f>(&self, frame: Cow<'f, Frame>, here: &At, around: &[At]) -> Option<Local<'f>> {
        let change = |there: &At| &there.equated.gradient - &here.equated.gradient;
        let jacobian = frame.jacobian(&around.iter().map(change).collect::<Vec<_>>());
        Local::new(self.unknowns(), frame, (&here.point, &here.equated.gradient), jacobian)
    }

    pub fn local_at(&self, here: &At) -> Result<Option<Local<'static>>> {
        let frame = Frame::at(self.unknowns(), &here.point);
        let around = self.at_each(&frame.around(&here.point, 1.0), Depth::Estimate)?;
        Ok(around.and_then(|around| self.local(Cow::Owned(frame), here, &around)))
    }

    /// Steps from `start` with one Jacobian, until the error is within `tolerance` of the distance
    /// from `origin`. `None` if the steps do not shrink fast.
    pub fn approach(
        &self,
        local: &Local,
        (origin, start): (&Vector, &Vector),
        tolerance: f64,
    ) -> Result<Option<At>> {
        let (mut point, mut previous) = (start.clone(), f64::INFINITY);
        while let Some(at) = self.at(&point, Depth::Estimate)? {
            point = local.advanced(&self.unknowns().cone, &at.point, &at.equated.gradient);
            let length = local.length(&(&point - &at.point));
            let allowed = 0.5 * (1.0 - CONTRACTION) * tolerance * local.length(&(&point - origin));
            if length <= allowed.max(NOISE) {
                return Ok(Some(at));
            }
            if length > CONTRACTION * previous || length.is_nan() {
                return Ok((length < STAGNANT).then_some(at));
            }
            previous = length;
        }
        Ok(None)
    }

    /// The equations at the end of `step` from `here`, or of a part of it that is an improvement,
    /// and whether it was taken whole.
    fn damp(&self, local: &Local, here: &At, step: &Vector) -> Result<Option<(At, bool)>> {
        let (length, criterion) = (local.length(step), here.equated.criterion);
        let is_better = |there: &At| match self.unknowns().has_criterion {
            // So short a step gains less than the criterion's rounding.
            _ if length < 1e-4 => true,
            true => there.equated.criterion <= criterion + 1e-12 * criterion.abs(),
            false => local.length_of_error(&there.equated.gradient) < length,
        };
        let (along, free) = (&local.frame.inverse * step, self.unknowns().cone.free);
        let longest = (LONGEST / along.rows_range(free..).norm().max(0.1 * along.amax())).min(1.0);
        for halvings in 0..30 {
            let share = longest * 0.5_f64.powi(halvings);
            let there = self.at(&(&here.point + step * share), Depth::Estimate)?;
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
    ) -> Result<std::result::Result<At, Status>> {
        let Some(mut at) = self.at(start, Depth::Estimate)? else {
            return Ok(Err(Status::OutOfRange));
        };
        let (mut kept, mut previous) = (None::<Local>, f64::INFINITY);
        for _ in 0..MOST_STEPS {
            let is_fresh = kept.is_none();
            let Some(local) = kept.take().map_or_else(|| self.local_at(&at), |x| Ok(Some(x)))?
            else {
                break;
            };
            let next = local.advanced(&self.unknowns().cone, &at.point, &at.equated.gradient);
            let (step, inverse) = (&next - &at.point, &local.frame.inverse);
            let length = local.length(&step);
            let is_stuck = is_fresh && length < STAGNANT && length > CONTRACTION * previous;
            if length <= NOISE || is_stuck {
                // The last step puts a variance at exactly 0.
                return Ok(Ok(self.at(&next, Depth::Estimate)?.unwrap_or(at)));
            }
            let gap = |known: &Vector, point: &Vector| (inverse * (known - point)).norm();
            if known.is_some_and(|x| gap(x, &next) < CAPTURED && gap(x, &at.point) < FAST) {
                break;
            }
            if next.amax() > ENDLESS {
                return Ok(Err(Status::NoFiniteEstimate));
            }
            match self.damp(&local, &at, &step)? {
                Some((there, is_whole)) => {
                    let is_near = is_whole && (inverse * step).norm() < FAST;
                    kept = (is_near && (is_fresh || length < FAST * previous)).then_some(local);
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
    pub fn rivals(&self, found: &At) -> Result<Vec<At>> {
        let (cone, mut rivals) = (&self.unknowns().cone, Vec::new());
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
                rivals.extend(self.solve(start, Some(&found.point))?);
            }
        }
        // Along a flat direction they are the same minimum.
        let differs = |rival: &At| (rival.equated.criterion - found.equated.criterion).abs() > 1e-6;
        Ok(rivals.into_iter().filter(differs).collect())
    }
}

/// The lowest of some minima.
pub fn lowest(found: At, rivals: Vec<At>) -> At {
    let lower = |a: At, b: At| if b.equated.criterion < a.equated.criterion { b } else { a };
    rivals.into_iter().fold(found, lower)
}
