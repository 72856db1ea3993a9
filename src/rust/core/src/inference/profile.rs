//! Confidence limits from the profile likelihood.
//!
//! One coefficient is walked away from its estimate while the others are maximized, until the
//! deviance has risen by the critical value. A walk can also end at the boundary, or never.

use crate::error::{check_finite, check_indices, check_values, Result};
use crate::estimate::barrier::move_inside;
use crate::estimate::maximize::maximize;
use crate::estimate::newton::Problem;
use crate::fit::Fit;
use crate::interface::{Model, Removal};
use crate::kernel::{map_each, sorted_eigen, Matrix, Vector};
use crate::status::Status;

/// A walk this long, in standard errors, is taken to go on for ever.
const ENDLESS: f64 = 1e7;
/// How many times further than the walk the other coefficients may go. Beyond that, their rounding
/// would swamp the one that is held fixed; at that, the deviance is within about 1e-7 of its limit.
const HORIZON: f64 = 1e8;
const MOST_STRIDES: usize = 300;
const MOST_JUMPS: usize = 8;

/// One end of an interval.
#[derive(Debug, Clone, Copy)]
pub struct ConfidenceLimit {
    /// The limit less the origin.
    pub offset: f64,
    /// `OutOfRange` at the edge of the valid region, and `NoFiniteEstimate` if there is no limit.
    pub status: Status,
}

#[derive(Clone)]
struct ProfilePoint {
    distance: f64,
    point: Vector,
    rise: f64,
}

struct ProfileSearch<'a> {
    model: Model<'a>,
    direction: Vector,
    others: Matrix,
    /// The point at which every coefficient is zero, where relative risks are always valid.
    null: Vector,
    /// The direction in which only the walked coefficient changes.
    alone: Vector,
    /// The directions in which each of the others changes alone, if there can be several maxima.
    other_axes: Vec<Vector>,
    /// The estimate, and the deviance there.
    centre: &'a Vector,
    least: f64,
}

fn horizon(distance: f64) -> f64 {
    HORIZON * (1.0 + distance.abs())
}

impl ProfileSearch<'_> {
    /// The profile at `distance`, started near the line through two of its points. `None` if no
    /// start is valid.
    fn visit(
        &self,
        distance: f64,
        from: &ProfilePoint,
        toward: &ProfilePoint,
    ) -> Result<Option<ProfilePoint>> {
        let secant = match toward.distance - from.distance {
            0.0 => self.direction.clone(),
            gap => (&toward.point - &from.point) / gap,
        };
        let at = |base: &Vector, heading: &Vector| {
            base + heading * (distance - base.dot(&self.direction))
        };
        let (along, fallback) = (at(&from.point, &secant), at(&self.null, &self.alone));
        let inside = move_inside(self.model, along.clone(), &self.others)?;
        let starts = [
            along,
            at(&from.point, &self.direction),
            at(&from.point, &self.alone),
            fallback.clone(),
        ];
        // Coefficients on their way to infinity start nearer, so that the rest have time to settle.
        let nearer = |start: Vector| {
            let away = &start - &fallback;
            let shrinkage = 1e-3 * horizon(distance) / away.norm();
            if shrinkage < 1.0 {
                &fallback + away * shrinkage
            } else {
                start
            }
        };
        let mut best: Option<(f64, Vector)> = None;
        for start in starts
            .into_iter()
            .chain(inside)
            .map(nearer)
            .filter(|start| start.iter().all(|x| x.is_finite()))
        {
            let deviance = self.model.totals(start.as_slice(), Removal::default())?.deviance;
            if deviance < best.as_ref().map_or(f64::INFINITY, |best| best.0) {
                best = Some((deviance, start));
            }
        }
        best.map(|(_, start)| self.maximize_others(distance, start)).transpose()
    }

    /// Maximizes over the other coefficients, from a valid point.
    fn maximize_others(&self, distance: f64, mut point: Vector) -> Result<ProfilePoint> {
        if self.others.ncols() > 0 {
            let mut problem = Problem::new(self.model, Removal::default(), 1e-9);
            (problem.basis, problem.horizon) = (Some(&self.others), Some(horizon(distance)));
            point = maximize(&problem, point)?.point;
        }
        let rise = self.model.totals(point.as_slice(), Removal::default())?.deviance - self.least;
        Ok(ProfilePoint { distance, point, rise })
    }

    /// A point as far along as `end` that is still inside the interval, from starts away from the
    /// walk. There is one if the walk has followed a lesser maximum.
    fn better_maximum(&self, end: &ProfilePoint, critical: f64) -> Result<Option<ProfilePoint>> {
        for axis in &self.other_axes {
            for reach in [0.1, -0.1, 3.0, -3.0] {
                let start = &end.point + axis * (reach * (1.0 + end.point.norm()));
                if self.model.totals(start.as_slice(), Removal::default())?.is_valid() {
                    let found = self.maximize_others(end.distance, start)?;
                    if found.rise < (1.0 - 1e-3) * critical {
                        return Ok(Some(found));
                    }
                }
            }
        }
        Ok(None)
    }

    /// Closes in on the distance at which the profile reaches `critical`.
    fn bisect(
        &self,
        inner: &mut ProfilePoint,
        mut outer: ProfilePoint,
        critical: f64,
    ) -> Result<ProfilePoint> {
        while outer.distance - inner.distance > 1e-10 * (1.0 + outer.distance.abs()) {
            match self.visit(0.5 * (inner.distance + outer.distance), inner, &outer)? {
                Some(middle) if middle.rise < critical => *inner = middle,
                Some(middle) => outer = middle,
                None => break,
            }
        }
        Ok(outer)
    }

    /// The distance at which the profile reaches `critical`.
    fn limit(&self, critical: f64) -> Result<(f64, Status)> {
        let start = self.centre.dot(&self.direction);
        let mut inner = ProfilePoint { distance: start, point: self.centre.clone(), rise: 0.0 };
        let (mut behind, mut stride, mut jumps) = (inner.clone(), 0.25 * critical.sqrt(), 0);
        for _ in 0..MOST_STRIDES {
            match self.visit(inner.distance + stride, &inner, &behind)? {
                Some(next) if next.rise >= critical => {
                    let outer = self.bisect(&mut inner, next, critical)?;
                    if let Some(better_maximum) = self.better_maximum(&outer, critical)? {
                        (behind, inner) = (better_maximum.clone(), better_maximum);
                    } else if outer.rise - critical < 1e-4 * critical {
                        return Ok((outer.distance, Status::Ok));
                    }
                    // A jump means that the far side was stuck at a lesser maximum.
                    // The search goes on.
                    (stride, jumps) = (0.25 * stride, jumps + 1);
                    if jumps > MOST_JUMPS {
                        break;
                    }
                }
                Some(next) if next.distance > ENDLESS + start.abs() => {
                    return Ok((f64::INFINITY, Status::NoFiniteEstimate))
                }
                Some(next) => {
                    stride *= if next.rise - inner.rise < 0.2 * critical { 2.0 } else { 1.0 };
                    behind = std::mem::replace(&mut inner, next);
                }
                None if stride < 1e-10 * (1.0 + inner.distance.abs()) => {
                    return Ok((inner.distance, Status::OutOfRange))
                }
                None => stride *= 0.25,
            }
        }
        Ok((f64::NAN, Status::NotConverged))
    }
}

/// The lower and upper limit of each of `terms`, where the deviance has risen by `critical`.
///
/// `origin` holds the coefficients at which `fit` was built. They need not be the `estimate`, whose
/// own coordinates are hopelessly stretched if it lies on the way to infinity.
pub fn profile_limits(
    fit: &Fit,
    origin: &[f64],
    estimate: &[f64],
    terms: &[usize],
    critical: f64,
) -> Result<Vec<ConfidenceLimit>> {
    let (model, p) = (fit.model(), fit.dimension());
    check_indices("the terms", terms, p)?;
    check_values("the critical value", &[critical], 1, |x| x > 0.0)?;
    check_finite("the origin", origin, p)?;
    check_finite("the estimate", estimate, p)?;
    let null = -(fit.root() * Vector::from_column_slice(origin));
    let centre =
        &(fit.root() * (Vector::from_column_slice(estimate) - Vector::from_column_slice(origin)));
    let least = model.totals(centre.as_slice(), Removal::default())?.deviance;
    let ends: Vec<(usize, f64)> =
        terms.iter().flat_map(|&term| [(term, -1.0), (term, 1.0)]).collect();
    map_each(model.control, &ends, |&(term, sign)| {
        let row = fit.to_coefficients().row(term).transpose();
        let direction = row.normalize() * sign;
        let others = sorted_eigen(&direction * direction.transpose()).1.remove_column(0);
        let alone = fit.root().column(term) * (sign * row.norm());
        let is_other_axis =
            |&other: &usize| other != term && model.equations.separation().is_none();
        let other_axes =
            (0..p).filter(is_other_axis).map(|j| fit.root().column(j).normalize()).collect();
        let (distance, status) = ProfileSearch {
            model,
            direction,
            others,
            null: null.clone(),
            alone,
            other_axes,
            centre,
            least,
        }
        .limit(critical)?;
        Ok(ConfidenceLimit { offset: sign * distance * row.norm(), status })
    })
}
