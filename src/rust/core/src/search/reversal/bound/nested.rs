//! Lower bounds for a likelihood ratio with a known dispersion, and for the score test of a table.
//!
//! Each of the two deviances falls by that of the units which go, and then by what its own refit
//! gains. That gain is bounded within the sphere of [`super::curved`].

use super::arrays::{Arrays, Point};
use super::boxes::{Boxes, Table};
use super::curved::{Curved, Kinds};
use super::region::{first_not, Sets};
use super::relaxation::Sizes;
use crate::error::{check_finite, Result};
use crate::fit::Converged;
use crate::kernel::qr::{complement, shortest_solution};
use crate::kernel::{dot, Control, Matrix, Vector, Work};
use crate::search::reversal::goal::Verdict;
use crate::status::Status;
use crate::units::Units;

/// A statistic is taken to be within this of its true value, besides the rounding in its sum.
const ERROR: f64 = 1e-6;

/// A test that some contrasts are all 0.
#[derive(Clone, Copy)]
pub struct NestedTest<'a> {
    /// The contrasts of the coefficients, by columns.
    pub contrasts: &'a Matrix,
    /// Their values at the coefficients that the fit was given.
    pub values: &'a [f64],
    /// Whether the test is the score's, and not the likelihood ratio.
    pub by_score: bool,
    /// The statistic is clearly not significant below the first, and clearly so above the second.
    pub critical: [f64; 2],
}

/// The two models, with the rows of some arrays.
struct Models<'a> {
    test: NestedTest<'a>,
    whole: &'a Arrays<'a>,
    /// A point at which the contrasts are 0, and the directions that keep them so.
    origin: &'a Vector,
    basis: &'a Matrix,
    /// The smaller model, unless it has no coefficient.
    null: Option<Arrays<'a>>,
    /// Whether the test is significant in all the data.
    is_significant: bool,
}

/// Both, refitted.
struct Refits {
    whole: Point,
    null: Option<Point>,
    statistic: f64,
    /// What rounding may have done to that.
    error: f64,
    /// What one copy of each row adds to the likelihood ratio.
    each: Vec<f64>,
}

impl<'a> Models<'a> {
    fn of<'s>(&'s self, whole: &'s Arrays<'s>) -> Models<'s> {
        let null = (self.basis.ncols() > 0).then(|| whole.confined(self.origin, self.basis));
        Models { whole, null, ..*self }
    }

    fn refits(&self, copies: &[f64], near: Option<&Refits>) -> Option<Refits> {
        let whole = self.whole.solve(near.map(|near| &near.whole), copies)?;
        let null = match &self.null {
            Some(null) => Some(null.solve(near.and_then(|near| near.null.as_ref()), copies)?),
            None => None,
        };
        let at = null
            .as_ref()
            .map_or(self.origin.clone(), |x| self.origin + self.basis * &x.coordinates);
        let rows = Vec::from_iter(0..copies.len());
        let deviances = |eta: &[f64]| -> Option<Vec<f64>> {
            let all = self.whole.likelihood.predict(&|row| eta[row], &rows).ok()?;
            Some(all.into_iter().map(|row| row.deviance).collect())
        };
        let (own, mut each) = (deviances(&whole.eta)?, deviances(&self.whole.moved(&at))?);
        let error = ERROR + self.whole.rounding * dot(&each, copies).abs();
        each.iter_mut().zip(own).for_each(|(each, own)| *each -= own);
        let statistic = match self.test.by_score {
            true => self.whole.at(at, copies)?.step.norm_squared(),
            false => dot(&each, copies),
        };
        Some(Refits { whole, null, statistic, error, each })
    }

    /// The larger model at its refit, and then any smaller one.
    fn curved(&self, refits: &Refits) -> Option<Vec<Curved<'a>>> {
        if self.test.by_score {
            return None;
        }
        let null = self.null.as_ref().zip(refits.null.as_ref());
        let both = [(self.whole, &refits.whole)].into_iter().chain(null);
        both.map(|(arrays, point)| Curved::new(arrays, point, None)).collect()
    }

    /// Whether the test stays as it is without any of the `sets`, given what `each` unit adds to it
    /// and the most that the deviance of each model can `gain`.
    fn stays(&self, refits: &Refits, (sets, each): (Sets, &[f64]), gains: &[f64]) -> bool {
        let [low, high] = self.test.critical;
        if self.is_significant {
            let fall = sets.largest_sum(each.iter().copied()) + gains.get(1).unwrap_or(&0.0);
            // One contrast must keep its sign too.
            let is_beyond = refits.whole.coordinates.dot(self.origin) >= self.origin.norm_squared();
            refits.statistic - fall - refits.error > high
                && !(is_beyond && self.test.values.len() == 1)
        } else {
            let rise = sets.largest_sum(each.iter().map(|x| -x)) + gains.first().unwrap_or(&0.0);
            refits.statistic + rise + refits.error < low
        }
    }

    /// The bound for any data, given their `refits`.
    fn lower_bound(
        &self,
        control: &Control,
        (refits, units): (&Refits, &Units),
        most: usize,
        mut allowed: Work,
    ) -> Result<Option<usize>> {
        let Some(both) = self.curved(refits) else { return Ok(None) };
        let Some(units) = both[0].whole_units(units) else { return Ok(None) };
        let of_unit = |unit: usize| units.rows(&unit).iter().map(|&row| refits.each[row]).sum();
        let each: Vec<f64> = (0..units.count()).map(of_unit).collect();
        let sizes = |curved: &Curved| {
            let vectors = [curved.residuals.clone()];
            curved.relaxation(control, units, most).finest(&vectors, &mut allowed)
        };
        let sizes: Vec<Sizes> = both.iter().map(sizes).collect::<Result<_>>()?;
        let found = first_not(most, |k| {
            control.check()?;
            let gain =
                |(x, own): (&Curved, &Sizes)| x.gain(k, own.information[k], own.lengths[0][k]);
            let gains: Option<Vec<f64>> = both.iter().zip(&sizes).map(gain).collect();
            Ok(gains.is_some_and(|gains| self.stays(refits, (Sets::of_up_to(k), &each), &gains)))
        });
        found.map(Some)
    }
}

impl<'a> Table for Models<'a> {
    type Corner = (Refits, Vec<Kinds<'a>>);

    fn step_work(&self) -> Work {
        self.whole.step_work() * 2.0
    }

    fn has_bound(&self) -> bool {
        !self.test.by_score && self.whole.likelihood.bounded_drift().is_some()
    }

    fn corner(&self, copies: &[f64], near: Option<&Self::Corner>) -> Option<Self::Corner> {
        let refits = self.refits(copies, near.map(|near| &near.0))?;
        let both = self.curved(&refits).unwrap_or_default().into_iter();
        Some((refits, both.map(|curved| Kinds::new(curved, copies)).collect()))
    }

    fn is_clear(&self, (refits, both): &Self::Corner, sets: Sets, _: usize) -> bool {
        let gain = |kinds: &Kinds| {
            let [information, _, score] = kinds.sizes(sets);
            kinds.curved.gain(1, information, score)
        };
        let gains: Option<Vec<f64>> = both.iter().filter(|_| sets.size > 0).map(gain).collect();
        gains.is_some_and(|gains| self.stays(refits, (sets, &refits.each), &gains))
    }

    fn doubt(&self, (_, both): &Self::Corner, kind: usize) -> f64 {
        both.first().map_or(1.0, |kinds| kinds.doubt(kind))
    }
}

/// No smaller set of `units` takes a `test` across its critical value, or leaves the `fit` with no
/// estimate. The result is at most `most + 1`.
pub fn nested_bound(
    fit: &Converged,
    units: &Units,
    test: NestedTest,
    most: usize,
    allowed: Work,
) -> Result<Option<usize>> {
    check_finite("the values of the contrasts", test.values, test.contrasts.ncols())?;
    let is_plain = fit.health().maximum == Status::Ok && fit.health().diverging.is_empty();
    let whole =
        Arrays::new(fit).filter(|x| is_plain && most > 0 && x.step_work() * 80.0 <= allowed);
    let gradients = fit.to_coefficients().tr_mul(test.contrasts);
    let gaps = Vector::from_column_slice(test.values) + test.contrasts.tr_mul(fit.moved());
    let origin = shortest_solution(&gradients, &-gaps);
    let Some((whole, origin)) = whole.as_ref().zip(origin.as_ref()) else { return Ok(None) };
    let basis = &complement(&gradients);
    let bare = Models { test, whole, origin, basis, null: None, is_significant: false };
    let (control, mut models) = (fit.control(), bare.of(whole));
    let Some(refits) = models.refits(&vec![1.0; fit.rows()], None) else { return Ok(None) };
    models.is_significant = refits.statistic > test.critical[0];
    let by_boxes = |table: &Arrays, kinds: &[Vec<usize>]| {
        let known = models.lower_bound(control, (&refits, units), most, Work::NONE)?;
        // The caller judges sets, so any that is in doubt stops the proof.
        let (table, confirm) =
            (&models.of(table), &mut |_: &[usize]| Ok((Verdict::Reversed, Work::NONE)));
        let boxes = Boxes { control, table, kinds, confirm, size: most, allowed };
        boxes.lower_bound(known.unwrap_or(1)).map(Some)
    };
    let by_rows = matches!(units, Units::Rows(_));
    let found = by_rows.then(|| whole.with_table(&fit.counted_units(units), by_boxes)).flatten();
    found.unwrap_or_else(|| models.lower_bound(control, (&refits, units), most, allowed))
}
