//! The exact answer for a table: a glm with few kinds of row, of which only the numbers matter.
//!
//! A box holds the sets that take between so many and so many of each kind. The table is refitted
//! at its least corner, and the bound of [`super::curved`] is tried from there. A box that this does
//! not clear is halved.

use std::collections::BTreeMap;

use super::counts::{Constants, Counts};
use super::curved::Curved;
use super::line::{inverse_information, Line};
use super::region::{first_not, Sets};
use crate::error::Result;
use crate::interface::BoundedDrift;
use crate::kernel::{dot, norm, whitener, Control, Rows, Vector, Work};
use crate::predictor::Design;
use crate::search::reversal::goal::{Skip, Verdict};
use crate::status::Status;

/// A table has at most this many kinds, with at least two rows of each on average.
const MOST_KINDS: usize = 64;
/// Newton's method stops at a step of this many standard errors. The bound allows for what is left.
const SOLVED: f64 = 1e-9;
const MOST_STEPS: usize = 25;
/// A refit in which a standard error has grown by more than this is left to exact deletion.
const INFLATED: f64 = 1e3;

pub struct Table<'a> {
    likelihood: &'a dyn BoundedDrift,
    /// The rows of each kind.
    kinds: Vec<Vec<usize>>,
    /// The row of the design and the predictor of each.
    values: Vec<f64>,
    eta: Vec<f64>,
    /// The target's gradient, signed so that the target is positive.
    gradient: Vector,
    rounding: f64,
}

/// The table refitted without some rows.
struct Corner<'a> {
    point: Vector,
    curved: Curved<'a>,
    line: Line,
    /// For one row of each kind: `z r`, `z z`, and the sizes that [`Curved::region`] takes.
    gains: Vec<f64>,
    shares: Vec<f64>,
    sizes: [Vec<f64>; 3],
}

/// Deletes a set from the full fit, and says what that does and how much work it took.
pub type Confirm<'a> = &'a mut dyn FnMut(&[usize]) -> Result<(Verdict, Work)>;

struct Branching<'a, 'c> {
    control: &'a Control,
    table: &'a Table<'a>,
    line: Line,
    constants: Option<Constants>,
    confirm: Confirm<'c>,
    /// The largest size that is still in question.
    size: usize,
    allowed: Work,
}

impl<'a> Table<'a> {
    /// `None` unless the rows that are `eligible` make a table.
    pub fn new(
        (design, likelihood): (Design, &'a dyn BoundedDrift),
        eligible: &[usize],
        gradient: Vector,
        rounding: f64,
    ) -> Option<Self> {
        let (mut kinds, base) = (BTreeMap::<Vec<u64>, Vec<usize>>::new(), design.stored().base());
        let most = MOST_KINDS.min(eligible.len() / 2) * usize::from(likelihood.sets().is_none());
        for &row in eligible {
            let mut moments = [[0.0; 2]];
            likelihood.moments(row, &base[row..=row], &mut moments);
            let values = [&design.row(row)[..], &moments[0], &base[row..=row]].concat();
            kinds.entry(values.into_iter().map(f64::to_bits).collect()).or_default().push(row);
            if kinds.len() > most {
                return None;
            }
        }
        let mut kinds: Vec<Vec<usize>> = kinds.into_values().collect();
        kinds.sort();
        let values = kinds.iter().flat_map(|rows| design.row(rows[0]).into_owned()).collect();
        let eta = kinds.iter().map(|rows| base[rows[0]]).collect();
        Some(Self { likelihood, kinds, values, eta, gradient, rounding })
    }

    fn rows(&self) -> Rows<'_> {
        Rows::new(&self.values, self.gradient.len())
    }

    /// The work of one step of a refit.
    fn step_work(&self) -> Work {
        let (kinds, p) = (self.kinds.len(), self.gradient.len());
        Work((1000 + kinds * (40 + p * p) + 5 * p.pow(3)) as f64)
    }

    /// The refit without so many of each kind, if Newton's method finds it from a `start`.
    fn corner(&self, line: Line, gone: &[usize], start: &Vector) -> Option<Corner<'a>> {
        let left: Vec<f64> = self.kinds.iter().zip(gone).map(|(x, y)| (x.len() - y) as f64).collect();
        let (rows, mut point, mut moments) = (self.rows(), start.clone(), vec![[0.0; 2]; gone.len()]);
        for _ in 0..MOST_STEPS {
            let moved = |(row, eta): (&[f64], &f64)| eta + dot(row, point.as_slice());
            let eta: Vec<f64> = rows.iter().zip(&self.eta).map(moved).collect();
            for (k, kind) in self.kinds.iter().enumerate() {
                self.likelihood.moments(kind[0], &eta[k..=k], &mut moments[k..=k]);
                moments[k] = moments[k].map(|x| x * left[k]);
            }
            let root = whitener(rows.gram(|k| moments[k][1])).filter(|x| x.amax() < INFLATED)?;
            let step = root.tr_mul(&rows.combine(&Vec::from_iter(moments.iter().map(|x| x[0]))));
            if step.norm() > SOLVED {
                point += root * step;
                continue;
            }
            let gradient = root.tr_mul(&self.gradient);
            let (length, estimate) = (gradient.norm(), line.distance * line.length);
            let distance = (estimate + self.gradient.dot(&point)) / length;
            let (design, rounding) = ((rows.times(&root), eta), self.rounding * root.amax().max(1.0));
            let curved = Curved::new(self.likelihood, design, &moments, &(gradient / length), rounding);
            let (z, r) = (&curved.weights[..], &curved.residuals[..]);
            let a = &Vec::from_iter(curved.rows().iter().map(norm))[..];
            let each = |(x, y): (&[f64], &[f64])| -> Vec<f64> {
                (0..left.len()).map(|k| x[k] * y[k] / left[k].max(1.0)).collect()
            };
            let sizes = [(a, a), (a, z), (a, r)].map(|x| each(x).into_iter().map(f64::abs).collect());
            let (gains, shares, line) = (each((z, r)), each((z, z)), Line { distance, length, ..line });
            return Some(Corner { point, curved, line, gains, shares, sizes });
        }
        None
    }

    /// No smaller set reaches the `line`, whose test has these `counts` if it has one. That is
    /// `known` up to some size already, and the result is at most `most + 1`. Any set that may
    /// reach it goes to `confirm`.
    pub fn lower_bound(
        &self,
        control: &Control,
        (line, counts): (Line, Option<&Counts>),
        [mut known, most]: [usize; 2],
        mut allowed: Work,
        confirm: Confirm,
    ) -> Result<usize> {
        let mut search =
            Branching { control, table: self, line, constants: None, confirm, size: 0, allowed };
        let (none, origin) = (vec![0; self.kinds.len()], Vector::zeros(self.gradient.len()));
        let (full, mut open) = (self.corner(line, &none, &origin), most + 1);
        let mut settles = |size: usize| {
            if size < known || size >= open {
                return Ok(size < known);
            }
            (search.size, search.allowed) = (size, allowed * 0.5);
            search.constants = counts.map(|counts| counts.constants(Sets::of_up_to(size), 0));
            let mut all: Vec<usize> = self.kinds.iter().map(Vec::len).collect();
            let is_done = search.clears(full.as_ref(), &mut none.clone(), &mut all)?;
            allowed = allowed * 0.5 + search.allowed;
            open = if search.size < size { search.size + 1 } else { open };
            known = if is_done { known.max(search.size + 1) } else { known };
            Ok(size < known)
        };
        if settles(most)? {
            return Ok(most + 1);
        }
        first_not(most - 1, settles)
    }
}

impl Branching<'_, '_> {
    fn is_clear(&mut self, corner: &Corner, sets: Sets) -> bool {
        self.allowed -= self.table.step_work() * 6.0;
        let sizes = [0, 1, 2].map(|k| sets.largest_sum(corner.sizes[k].iter().copied()));
        let Some(region) = &corner.curved.region(1, sizes) else { return false };
        let factors = self.constants.as_ref().map_or([0.0; 2], |found| found.factors[0]);
        let variances = |side: f64| {
            inverse_information(region, &corner.shares, side).times(factors[usize::from(side > 0.0)])
        };
        let test = self.constants.as_ref().map(|found| (found.critical, &variances as _));
        corner.line.is_clear((sets, region), &corner.gains, test)
    }

    /// Whether the sets that hold the one which takes so many of each kind are still in question.
    fn goes_on_from(&mut self, corner: Option<&Corner>, gone: &[usize]) -> Result<bool> {
        if corner.is_some_and(|corner| self.is_clear(corner, Sets::of_up_to(0))) {
            return Ok(true);
        }
        let taken = self.table.kinds.iter().zip(gone).flat_map(|(rows, &count)| &rows[..count]);
        let members = crate::kernel::distinct(taken.copied());
        let (verdict, work) = (self.confirm)(&members)?;
        self.allowed -= work;
        Ok(match verdict {
            Verdict::Holds | Verdict::Skipped(Skip::NoVariance) => true,
            Verdict::Skipped(Skip::NoEstimate(Status::NotIdentified)) => false,
            _ => {
                self.size = members.len() - 1;
                false
            }
        })
    }

    /// Goes through the box from `low` to `high`, given the refit at `low`, which is settled.
    /// Returns whether the work allowed was enough.
    fn clears(&mut self, corner: Option<&Corner>, low: &mut [usize], high: &mut [usize]) -> Result<bool> {
        self.control.check()?;
        let size = self.size.saturating_sub(low.iter().sum());
        let copies: Vec<usize> = high.iter().zip(&*low).map(|(a, b)| (a - b).min(size)).collect();
        let sets = Sets { size, copies: Some(&copies) };
        if copies.iter().all(|&count| count == 0) || corner.is_some_and(|x| self.is_clear(x, sets)) {
            return Ok(true);
        } else if self.allowed < Work::NONE {
            return Ok(false);
        }
        // The kind that adds most to the terms that are only bounded.
        let doubt = |k: usize| {
            copies[k] as f64 * corner.map_or(1.0, |x| x.sizes[0][k] + x.sizes[2][k])
        };
        let open = (0..copies.len()).filter(|&k| copies[k] > 0);
        let kind = open.max_by(|&a, &b| doubt(a).total_cmp(&doubt(b))).unwrap_or(0);
        let (ends, middle) = ([low[kind], high[kind]], low[kind] + copies[kind] / 2);
        high[kind] = middle;
        let mut is_done = self.clears(corner, low, high)?;
        (low[kind], high[kind]) = (middle + 1, ends[1]);
        if is_done && low.iter().sum::<usize>() <= self.size {
            let origin = Vector::zeros(self.table.gradient.len());
            let next = self.table.corner(self.line, low, corner.map_or(&origin, |x| &x.point));
            self.allowed -= self.table.step_work() * if next.is_some() { 5.0 } else { 25.0 };
            is_done = !self.goes_on_from(next.as_ref(), low)? || self.clears(next.as_ref(), low, high)?;
        }
        low[kind] = ends[0];
        Ok(is_done)
    }
}
