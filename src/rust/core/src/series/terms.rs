//! The terms that are kept out of a series of all the data: a unit's own, and those of the summands
//! that would spoil its remainder.

use std::sync::Arc;

use super::parts::LocalPart;
use crate::interface::{
    BoxedUnitTerms, Model, Parts, Remainder, Removal, Summands, Totals, UnitSeries, UnitTerms,
};
use crate::kernel::{distinct, Matrix};

/// Where such terms come from. A unit takes the first source that serves it.
#[derive(Default)]
pub struct Terms<'a> {
    /// A series for any small unit.
    pub series: Option<Arc<dyn UnitSeries + 'a>>,
    /// The parts of a model, and the most rows that one may have.
    pub parts: Option<(Model<'a>, Parts<'a>, usize)>,
    pub summands: Option<Box<dyn Summands + 'a>>,
}

/// A unit's terms: those of the summands that hold it, less those of the same without it.
struct SummandTerms<'a> {
    summands: &'a dyn Summands,
    touched: Vec<usize>,
    removal: Removal<'a>,
}

impl UnitTerms for SummandTerms<'_> {
    fn evaluate(&self, t: &[f64], score: &mut [f64]) -> (Totals, Remainder) {
        let mut own = Totals::default();
        for &summand in &self.touched {
            own += self.summands.evaluate(summand, t, Removal::default(), -1.0, score)
                - self.summands.evaluate(summand, t, self.removal, 1.0, score);
        }
        (own, Remainder::default())
    }

    fn subtract_information(&self, t: &[f64], information: &mut Matrix) -> f64 {
        for &summand in &self.touched {
            self.summands.add_information(summand, t, Removal::default(), -1.0, information);
            self.summands.add_information(summand, t, self.removal, 1.0, information);
        }
        0.0
    }
}

impl Terms<'_> {
    /// The cheapest terms of the sorted `rows` that are exact or `are_enough`, if any are cheaper
    /// than a pass.
    pub fn of<'s>(
        &'s self,
        rows: &'s [usize],
        are_enough: impl Fn(&dyn UnitTerms) -> bool,
    ) -> Option<BoxedUnitTerms<'s>> {
        let series = self.series.as_ref().and_then(|series| series.of(rows));
        if series.as_deref().is_some_and(are_enough) {
            return series;
        }
        if let Some((model, parts, most)) = self.parts {
            let local = LocalPart::of_unit(model, parts, rows, most);
            // A series that falls short still gives a good start.
            return local.map(|local| Box::new(local.terms_of(rows)) as Box<_>).or(series);
        }
        let summands = self.summands.as_deref()?;
        let touched = distinct(rows.iter().map(|&row| summands.holding(row)));
        Some(Box::new(SummandTerms { summands, touched, removal: Removal::of(rows) }))
    }

    /// The totals of the `exact` summands at `t`. Their score is added to `score`.
    pub fn evaluate(&self, exact: &[usize], t: &[f64], score: &mut [f64]) -> Totals {
        let mut totals = Totals::default();
        if let Some(summands) = &self.summands {
            exact
                .iter()
                .for_each(|&k| totals += summands.evaluate(k, t, Removal::default(), 1.0, score));
        }
        totals
    }

    /// Adds `sign` times their reported information at `t` to `sum`.
    pub fn add_information(&self, exact: &[usize], t: &[f64], sign: f64, sum: &mut Matrix) {
        if let Some(summands) = &self.summands {
            exact
                .iter()
                .for_each(|&k| summands.add_information(k, t, Removal::default(), sign, sum));
        }
    }
}
