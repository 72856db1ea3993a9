//! The model as it was given, for a fit that may be its limit under separation.

use super::coordinates::Coordinates;
use super::Fit;
use crate::error::Result;
use crate::estimate::limit::NO_SPAN;
use crate::interface::{Information, Model, Removal, Scale};
use crate::kernel::{sorted_eigen, Matrix, Vector};
use crate::units::Units;

/// A separated model, and the directions that it leaves undetermined.
pub(super) struct Divergence<'a> {
    /// Its design is orthonormal.
    pub given: &'a Coordinates<'a>,
    /// In the coefficients, by columns. Each moves the predictors by a vector of length 1.
    pub directions: Matrix,
}

/// The given model, and the way to its coordinates from a fit's.
pub(crate) struct Given<'a> {
    pub model: Model<'a>,
    /// The directions that the fit has lost.
    pub diverging: Option<Matrix>,
    /// The fit's origin and axes, unless it is the given model itself.
    frame: Option<(Vector, Matrix)>,
}

impl Given<'_> {
    /// A point of the fit.
    pub fn point(&self, point: &Vector) -> Vector {
        self.frame.as_ref().map_or(point.clone(), |(origin, axes)| origin + axes * point)
    }

    /// Directions of the fit.
    pub fn directions(&self, directions: &Matrix) -> Matrix {
        self.frame.as_ref().map_or(directions.clone(), |(_, axes)| (axes * directions).qr().q())
    }

    /// Each row's fitted value at the fit's estimate.
    pub fn fitted(&self) -> Result<Vec<f64>> {
        let origin = self
            .frame
            .as_ref()
            .map_or(Vector::zeros(self.model.dimension()), |frame| frame.0.clone());
        let derivatives = self.model.at(origin.as_slice(), Information::Expected)?;
        let contributions = derivatives.contributions()?;
        Ok((0..self.model.rows()).map(|row| contributions.residual(row).fitted).collect())
    }
}

impl Fit<'_> {
    pub(crate) fn given(&self) -> Given<'_> {
        let Some(Divergence { given, directions }) = &self.divergence else {
            return Given { model: self.model(), diverging: None, frame: None };
        };
        Given {
            model: Model { scale: Scale { reach: 1.0, ..given.model().scale }, ..given.model() },
            diverging: Some(&given.root * directions),
            frame: Some((
                &given.root * (self.moved() - &given.moved),
                &given.root * self.to_coefficients(),
            )),
        }
    }

    /// Whether a row counts in the model as it was given.
    pub(crate) fn counted(&self, row: usize) -> bool {
        self.divergence.as_ref().map_or(self.model(), |found| found.given.model()).counts(row)
    }

    /// The units that hold such a row.
    pub(crate) fn counted_units(&self, units: &Units) -> Vec<usize> {
        let counts = |unit: &usize| units.rows(unit).iter().any(|&row| self.counted(row));
        (0..units.count()).filter(counts).collect()
    }

    /// How many coefficients a refit without `rows` would drop as aliased, given how many
    /// directions of this fit are `unidentified` there. Separated rows still count in a refit.
    pub(crate) fn aliased_without(&self, rows: &[usize], unidentified: usize) -> Result<usize> {
        let Some(given) = self.divergence.as_ref().map(|found| found.given.model()) else {
            return Ok(unidentified);
        };
        let is_separated = |&row: &usize| given.counts(row) && !self.model().counts(row);
        match given.equations.separation() {
            Some(separation) if unidentified > 0 || rows.iter().any(is_separated) => {
                let values = sorted_eigen(separation.span(given.control, Removal::of(rows))?).0;
                Ok(values.iter().filter(|&&value| value <= NO_SPAN * values[0]).count())
            }
            _ => Ok(0),
        }
    }
}
