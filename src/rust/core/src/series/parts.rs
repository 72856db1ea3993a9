//! A small part of the data, evaluated alone and exactly.

use crate::equations::regression::RegressionDerivatives;
use crate::interface::{Derivatives, Model, Part, Parts, Remainder, Removal, Totals, UnitTerms};
use crate::kernel::{add_scaled, Matrix};
use crate::predictor::Predictor;

/// A part, with the predictor of all the data.
pub struct LocalPart<'a> {
    model: Model<'a>,
    pub predictor: &'a dyn Predictor,
    pub part: Part<'a>,
    /// The indices of its predictors.
    pub indices: Vec<usize>,
}

/// A unit's terms: those of the part that holds it, less those of that part without it.
pub struct PartTerms<'a> {
    local: LocalPart<'a>,
    /// The unit's positions in the part.
    own: Vec<usize>,
}

/// A row from the middle of the data that counts, by whose part the others are judged.
pub fn typical_row(model: Model) -> Option<usize> {
    (model.rows() / 2..model.rows()).find(|&row| model.counts(row))
}

impl<'a> LocalPart<'a> {
    /// The smallest part that holds the sorted `rows`, if it has at `most` this many.
    pub fn holding(
        model: Model<'a>,
        parts: Parts<'a>,
        rows: &[usize],
        most: usize,
    ) -> Option<Self> {
        let (part, k) =
            (parts.likelihood.part(rows, most)?, parts.likelihood.structure().predictors);
        let indices = part.rows.iter().flat_map(|row| k * row..k * (row + 1)).collect();
        Some(Self { model, predictor: parts.predictor, part, indices })
    }

    /// The same, if deleting those rows changes nothing outside it.
    pub fn of_unit(
        model: Model<'a>,
        parts: Parts<'a>,
        rows: &[usize],
        most: usize,
    ) -> Option<Self> {
        parts.likelihood.is_local(rows).then(|| Self::holding(model, parts, rows, most)).flatten()
    }

    pub fn at(&self, t: &[f64]) -> Option<RegressionDerivatives<'_>> {
        let values = self.predictor.some_at(t, &self.indices)?;
        let (control, likelihood) = (self.model.control, &*self.part.likelihood);
        Some(RegressionDerivatives { control, likelihood, values })
    }

    /// Replaces predictors by their slopes.
    pub fn evaluate(&self, values: &mut [f64], removal: Removal) -> Totals {
        self.part.likelihood.evaluate(0, values, removal).unwrap_or(Totals::UNDEFINED)
    }

    /// The sum of the totals at `t` under some removals, each with a sign. The scores are added to
    /// `score` likewise.
    pub fn add_scores(&self, t: &[f64], versions: &[(Removal, f64)], score: &mut [f64]) -> Totals {
        let Some(at) = self.at(t) else { return Totals::UNDEFINED };
        let (mut totals, mut slopes) = (Totals::default(), at.values.eta.to_vec());
        for &(removal, sign) in versions.iter().filter(|(removal, _)| self.survives(*removal)) {
            slopes.copy_from_slice(&at.values.eta);
            totals += self.evaluate(&mut slopes, removal).times(sign);
            for (gradient, &slope) in at.values.rows().iter().zip(&slopes) {
                if slope != 0.0 {
                    add_scaled(score, sign * slope, gradient);
                }
            }
        }
        totals
    }

    /// The reported information at `t`, along `axes` if there are any.
    pub fn information(&self, t: &[f64], removal: Removal, axes: Option<&Matrix>) -> Matrix {
        let (kind, size) = (self.model.properties().reported, axes.map_or(t.len(), Matrix::ncols));
        let found = self.at(t).and_then(|at| match axes {
            Some(axes) => at.along(axes).information(removal, kind).ok(),
            None => at.information(removal, kind).ok(),
        });
        found.unwrap_or_else(|| Matrix::from_element(size, size, f64::NAN))
    }

    /// Whether any of it is left after a deletion of its own rows.
    fn survives(&self, removal: Removal) -> bool {
        removal.rows.len() < self.part.rows.len()
    }

    /// The positions in the part of those of some sorted `rows` that it holds.
    pub fn positions(&self, rows: &[usize]) -> Vec<usize> {
        rows.iter().filter_map(|row| self.part.rows.binary_search(row).ok()).collect()
    }

    /// The terms of the unit with these sorted `rows`.
    pub fn terms_of(self, rows: &[usize]) -> PartTerms<'a> {
        PartTerms { own: self.positions(rows), local: self }
    }
}

impl PartTerms<'_> {
    /// The removals whose terms are subtracted and added.
    fn versions(&self) -> [(Removal<'_>, f64); 2] {
        [(Removal::default(), -1.0), (Removal::of(&self.own), 1.0)]
    }
}

impl UnitTerms for PartTerms<'_> {
    fn evaluate(&self, t: &[f64], score: &mut [f64]) -> (Totals, Remainder) {
        (self.local.add_scores(t, &self.versions(), score).times(-1.0), Remainder::default())
    }

    fn subtract_information(&self, t: &[f64], information: &mut Matrix) -> f64 {
        for (removal, sign) in self.versions() {
            if self.local.survives(removal) {
                *information += self.local.information(t, removal, None) * sign;
            }
        }
        0.0
    }
}
