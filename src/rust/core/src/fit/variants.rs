//! Other fits of the same rows: with other weights or responses, or with some contrasts held at 0.

use super::coordinates::{Coordinates, Specification};
use super::given::Divergence;
use super::health::{examine, Health};
use super::{Converged, Fit};
use crate::error::{check_finite, Error, Result};
use crate::interface::BoxedEquations;
use crate::kernel::qr::{complement, shortest_solution};
use crate::kernel::{sorted_singular, Control, Matrix, Vector};

const NO_WEIGHTS: &str = "only a linear model, a glm or a Cox model can be given new weights";
const NO_NESTING: &str = "only a model with a linear predictor can be fitted without some terms";
const DEPENDENT: &str = "the terms that are tested must not depend on each other";
/// Contrasts that come this near to depending on each other are taken to do so.
const LEAST_ANGLE: f64 = 1e-10;

/// A model at a point where some contrasts are 0.
pub(crate) struct Restriction<'a> {
    whole: Coordinates<'a>,
    /// Orthonormal directions that keep them so.
    basis: Matrix,
}

impl Fit<'_> {
    /// The fit in which each row's weight is multiplied by its factor. That must be positive, so
    /// that the data are separated just as they were. Its work is reported to `control`.
    pub(crate) fn reweighted<'s>(
        &'s self,
        factors: &[f64],
        control: &'s Control,
    ) -> Result<Converged<'s>> {
        let equations = self.coordinates.equations.reweighted(factors);
        let axes = Matrix::identity(self.dimension(), self.dimension());
        let confined =
            self.coordinates.confined(equations.ok_or(Error::Undefined(NO_WEIGHTS))?, &axes);
        let coordinates = confined.reporting_to(control);
        // The coordinates are near enough to whitened for the search, which whitens them again.
        let (health, scale) = examine(coordinates.model())?;
        let health = Health { diverging: self.health.diverging.clone(), ..health };
        let divergence = self
            .divergence
            .as_ref()
            .map(|found| Divergence { given: found.given, directions: found.directions.clone() });
        Fit::of(coordinates, scale, health, divergence).converge_anew()
    }

    /// Lends out the fit of `drawn`, which are its own equations with other responses. Its work is
    /// reported to `control`.
    pub(crate) fn with_responses<T>(
        &self,
        drawn: BoxedEquations,
        control: &Control,
        work: impl FnOnce(&Converged) -> Result<T>,
    ) -> Result<T> {
        let Some(panel) = self.panel() else {
            let axes = Matrix::identity(self.dimension(), self.dimension());
            let coordinates = self.coordinates.confined(drawn, &axes).reporting_to(control);
            return Fit::limit_in(coordinates, |fit| work(&fit.converge()?));
        };
        let (origin, rows) = (vec![0.0; self.dimension()], Vec::from_iter(0..self.rows()));
        let values = drawn.fitted_values().map_or(Ok(Vec::new()), |x| x.predict(&origin, &rows))?;
        let errors: Vec<f64> = values.iter().map(|row| row.observed - row.fitted).collect();
        let panel = panel.with_errors(control, &errors)?;
        let working = panel.working();
        let model = Specification::of(panel.equations(&working)?);
        let fit = Fit::new(Specification { panel: Some(&panel), ..model }, control)?.converge()?;
        work(&fit)
    }

    /// The model as it was given, at the nearest point where the `contrasts` of the coefficients
    /// are 0. They are columns, and have these `values` at the coefficients that were given.
    pub(crate) fn restricted(&self, contrasts: &Matrix, values: &[f64]) -> Result<Restriction<'_>> {
        check_finite("the values of the contrasts", values, contrasts.ncols())?;
        let given = self.divergence.as_ref().map_or(&self.coordinates, |found| found.given);
        let (p, gradients) = (given.model().dimension(), given.to_coefficients.tr_mul(contrasts));
        let lengths =
            Vector::from_iterator(values.len(), gradients.column_iter().map(|x| x.norm()));
        let scaled = &gradients * Matrix::from_diagonal(&lengths.map(f64::recip));
        if !(lengths.min() > 0.0 && sorted_singular(&scaled).0.min() > LEAST_ANGLE) {
            return Err(Error::Undefined(DEPENDENT));
        }
        let gaps = Vector::from_column_slice(values) + contrasts.tr_mul(&given.moved);
        let origin = shortest_solution(&gradients, &-gaps).ok_or(Error::Undefined(DEPENDENT))?;
        let axes = Matrix::identity(p, p);
        let equations = given.equations.confined(&axes).ok_or(Error::Undefined(NO_NESTING))?;
        let mut whole = Coordinates::new(Specification::of_boxed(equations), given.control);
        whole.shift(&origin)?;
        Ok(Restriction { whole, basis: complement(&gradients) })
    }
}

impl Restriction<'_> {
    /// Lends out the fit under the restriction, unless that leaves no coefficient.
    pub fn with_fit<T>(&self, work: impl FnOnce(Option<&Converged>) -> Result<T>) -> Result<T> {
        if self.basis.ncols() == 0 {
            return work(None);
        }
        let equations = self.whole.equations.confined(&self.basis);
        let equations = equations.ok_or(Error::Undefined(NO_NESTING))?;
        let model = Specification::of_boxed(equations);
        Fit::with_limit(model, self.whole.control, |fit| work(Some(&fit.converge()?)))
    }

    /// The whole model, whitened at the estimate of the `restricted` fit. The matrix takes the
    /// coordinates of that fit to its own.
    pub fn whole_at(&self, restricted: Option<&Fit>) -> Result<(Fit<'_>, Matrix)> {
        let p = self.basis.nrows();
        let equations = self.whole.equations.confined(&Matrix::identity(p, p));
        let equations = equations.ok_or(Error::Undefined(NO_NESTING))?;
        let model = Specification::of_boxed(equations);
        let mut coordinates = Coordinates::new(model, self.whole.control);
        restricted.map(|fit| coordinates.shift(&(&self.basis * fit.moved()))).transpose()?;
        coordinates.whiten()?;
        let map = &coordinates.root * &self.basis;
        let map = restricted.map_or(map.clone(), |fit| map * fit.to_coefficients());
        let (health, scale) = examine(coordinates.model())?;
        Ok((Fit::of(coordinates, scale, health, None), map))
    }
}
