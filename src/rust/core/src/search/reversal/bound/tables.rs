//! What the refits of a table say of a sign, or of Wald's test with a known dispersion.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::arrays::{Arrays, Point, SOLVED};
use super::boxes::Table;
use super::counts::Counts;
use super::curved::{Curved, Kinds};
use super::line::{inverse_information, Line};
use super::region::{Region, Sets};
use crate::estimate::limit::limit_of;
use crate::fit::Fit;
use crate::interface::Removal;
use crate::kernel::{distinct, sorted_eigen, Vector, Work};

/// A direction with less than this share of the design's largest sum of squares is lost.
const LOST: f64 = 1e-13;
/// The target has no part in those if it has less than this share of its gradient there.
const UNINVOLVED: f64 = 1e-9;

/// The table once some kinds have run out. That can separate others, and cost it coefficients.
struct Remains<'a> {
    /// Along the directions that are left.
    arrays: Arrays<'a>,
    gradient: Vector,
    /// 1 for each kind that still takes part, and otherwise 0.
    shares: Vec<f64>,
}

pub struct Wald<'a> {
    fit: &'a Fit<'a>,
    arrays: &'a Arrays<'a>,
    kinds: &'a [Vec<usize>],
    line: Line,
    /// Those of the test, if there is one.
    counts: Option<&'a Counts<'a>>,
    /// The target's gradient, signed so that the target is positive.
    gradient: &'a Vector,
    /// By which kinds have run out. `None` if the target is then lost.
    remains: RefCell<BTreeMap<Vec<bool>, Option<Rc<Remains<'a>>>>>,
}

pub struct Corner<'a> {
    remains: Rc<Remains<'a>>,
    point: Point,
    line: Line,
    bound: Option<Kinds<'a>>,
}

impl<'a> Wald<'a> {
    pub fn new(
        fit: &'a Fit<'a>,
        (arrays, kinds): (&'a Arrays<'a>, &'a [Vec<usize>]),
        (line, counts): (Line, Option<&'a Counts<'a>>),
        gradient: &'a Vector,
    ) -> Self {
        Self { fit, arrays, kinds, line, counts, gradient, remains: RefCell::default() }
    }

    /// Whether rows are separated depends only on which kinds are left.
    fn without(&self, is_empty: &[bool]) -> Option<Remains<'a>> {
        let empty = self.kinds.iter().zip(is_empty).filter(|(_, &is_empty)| is_empty);
        let gone = distinct(empty.flat_map(|(rows, _)| rows).copied());
        let limit = limit_of(self.fit.model(), Removal::of(&gone)).ok()?;
        let limit = limit.map(|limit| limit.equations.ok_or(())).transpose().ok()?;
        let takes_part = |(rows, &is_empty): (&Vec<usize>, &bool)| {
            let equations = limit.as_deref().unwrap_or(self.fit.model().equations);
            f64::from(!is_empty && equations.counts(rows[0]))
        };
        let shares: Vec<f64> = self.kinds.iter().zip(is_empty).map(takes_part).collect();
        let (values, axes) = sorted_eigen(self.arrays.rows().gram(|kind| shares[kind]));
        let rank = values.iter().filter(|&&value| value > LOST * values[0]).count();
        let lost = axes.columns(rank, values.len() - rank).tr_mul(self.gradient);
        (lost.norm() <= UNINVOLVED * self.gradient.norm()).then(|| {
            let (origin, basis) = (Vector::zeros(values.len()), axes.columns(0, rank).into());
            let arrays = self.arrays.confined(&origin, &basis);
            Remains { arrays, gradient: basis.tr_mul(self.gradient), shares }
        })
    }
}

impl<'a> Table for Wald<'a> {
    type Corner = Corner<'a>;

    fn step_work(&self) -> Work {
        self.arrays.step_work()
    }

    fn has_bound(&self) -> bool {
        self.arrays.likelihood.bounded_drift().is_some()
    }

    fn corner(&self, copies: &[f64], near: Option<&Corner<'a>>) -> Option<Corner<'a>> {
        let (is_empty, mut known) = (copies.iter().map(|&x| x == 0.0), self.remains.borrow_mut());
        let remains =
            known.entry(is_empty.collect()).or_insert_with_key(|x| self.without(x).map(Rc::new));
        let remains = remains.clone()?;
        let Remains { arrays, gradient, shares } = &*remains;
        let copies: &Vec<f64> = &copies.iter().zip(shares).map(|(a, b)| a * b).collect();
        let near = near.filter(|near| Rc::ptr_eq(&near.remains, &remains));
        let point = arrays.solve(near.map(|near| &near.point), copies)?;
        let estimate = self.line.distance * self.line.length + gradient.dot(&point.coordinates);
        let length = point.root.tr_mul(gradient).norm();
        let line = Line { distance: estimate / length, length, ..self.line };
        let bound = Curved::new(arrays, &point, Some(gradient)).map(|x| Kinds::new(x, copies));
        Some(Corner { remains, point, line, bound })
    }

    fn is_clear(&self, corner: &Corner, sets: Sets, size: usize) -> bool {
        let (region, [gains, shares]) = match corner.bound.as_ref().filter(|_| sets.size > 0) {
            Some(kinds) => {
                (kinds.curved.region(1, kinds.sizes(sets)), [&kinds.gains[..], &kinds.shares])
            }
            None => (Some(Region::of_one_refit(100.0 * SOLVED)), [&[][..]; 2]),
        };
        let Some(region) = &region else { return false };
        let constants = self.counts.map(|counts| counts.constants(Sets::of_up_to(size), 0));
        let factors = constants.as_ref().map_or([0.0; 2], |found| found.factors[0]);
        let variances = |side: f64| {
            inverse_information(region, shares, side).times(factors[usize::from(side > 0.0)])
        };
        let test = constants.map(|found| (found.critical, &variances as _));
        corner.line.is_clear((sets, region), gains, test)
    }

    fn doubt(&self, corner: &Corner, kind: usize) -> f64 {
        corner.bound.as_ref().map_or(1.0, |kinds| kinds.doubt(kind))
    }
}
