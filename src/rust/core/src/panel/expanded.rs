//! A linear panel as plain least squares with a column for each effect, which proofs need.

use super::columns::combined;
use super::convention::{Convention, Corrections, Counter, Kind, Loss};
use super::model::Panel;
use crate::error::Result;
use crate::kernel::{Control, Matrix, Vector};

/// The relative error of a column once the effects are out of it.
const ROUNDING: f64 = 1e-12;

/// One whitened regression, and a coefficient of it.
pub(crate) struct Expanded {
    /// Orthonormal, with a column for each row.
    pub design: Matrix,
    /// The coefficient's, in those coordinates.
    pub gradient: Vector,
    pub residuals: Vector,
    /// What rounding may have done to a residual, as the effects were taken out of the response.
    pub noise: f64,
}

/// The first stage of a fit with one instrument.
pub(crate) struct Instrumented {
    pub first_stage: Expanded,
    /// The instrument's coefficient there.
    pub strength: f64,
    /// The fit's own residuals, in units of the target.
    pub residuals: Vector,
}

impl Panel<'_> {
    /// The number of columns that it would have. `None` for a glm, and if a row that the fitter
    /// drops can matter to the estimate.
    pub(crate) fn expanded_width(&self) -> Option<usize> {
        let is_plain = self.is_linear() && self.dropping.drops_only_fitted_rows(self.effects());
        is_plain.then(|| self.full.expanded_width(true))
    }

    fn whitened(&self, combination: &Vector) -> Vector {
        let roots = self.full.projection.weights.iter().map(|weight| weight.sqrt());
        let mut values = combined(&self.full.columns, combination);
        values.iter_mut().zip(roots).for_each(|(value, root)| *value *= root);
        values
    }

    /// The regression on a `basis` that leaves this `residual`, and the coefficient that is a
    /// product with this `direction`. All are combinations of the columns.
    fn on_basis(
        &self,
        control: &Control,
        basis: &Matrix,
        [direction, residual]: [&Vector; 2],
    ) -> Result<Expanded> {
        let mut design = self.full.expanded(self.factored(control)?, basis, true);
        let weights = &self.full.projection.weights;
        design.column_iter_mut().zip(weights).for_each(|(mut x, w)| x *= w.sqrt());
        let squares: f64 = self.y.iter().zip(weights).map(|(y, w)| w * y * y).sum();
        let noise = ROUNDING * (squares / self.rows() as f64).sqrt();
        let own = basis.tr_mul(&(&self.full.gram * direction));
        let gradient = own.resize_vertically(design.nrows(), 0.0);
        Ok(Expanded { design, gradient, residuals: self.whitened(residual), noise })
    }

    /// The fit itself, for the target with these `weights` on the coefficients. It must have no
    /// instruments.
    pub(crate) fn expanded(&self, control: &Control, weights: &Vector) -> Result<Expanded> {
        let solution = &self.full.solution;
        let direction = &solution.form.directions * self.to_coefficients.tr_mul(weights);
        self.on_basis(control, &solution.basis, [&direction, &solution.form.residual])
    }

    /// `None` unless there is one instrument, and the target is a multiple of the coefficient that
    /// it identifies.
    pub(crate) fn instrumented(
        &self,
        control: &Control,
        weights: &Vector,
    ) -> Result<Option<Instrumented>> {
        let (layout, solution) = (self.layout, &self.full.solution);
        let gradient = self.to_coefficients.tr_mul(weights);
        let (others, own) = gradient.as_slice().split_at(layout.exogenous);
        let is_served = layout.excluded == 1 && others.iter().all(|&weight| weight == 0.0);
        let (Some(basis), [multiple], true) = (solution.instruments(), own, is_served) else {
            return Ok(None);
        };
        let regressor = layout.picking(1 + layout.exogenous, 1);
        let stage = solution.first_stages(layout, &self.full.gram, &regressor).remove(0);
        let direction = stage.form.directions.column(0).into_owned();
        Ok(Some(Instrumented {
            first_stage: self.on_basis(control, basis, [&direction, &stage.form.residual])?,
            strength: stage.coefficients[0],
            residuals: self.whitened(&solution.form.residual) * *multiple,
        }))
    }

    /// The most rows that the fitter drops along with this many.
    pub(crate) fn most_dropped(&self, rows: usize) -> usize {
        self.dropping.most_singletons(self.effects(), rows)
    }

    /// Whether a variance is just its sum of squares, times corrections that depend on counts.
    pub(crate) fn has_plain_variance(&self, convention: &Convention) -> bool {
        let is_mixed = convention.may_be_clipped() && self.layout.regressors() > 1;
        matches!(convention.kind, Kind::Residual | Kind::Rows(_) | Kind::Clusters) && !is_mixed
    }

    /// See [`Counter::extremes`].
    pub(crate) fn extreme_corrections(
        &self,
        convention: &Convention,
        loss: &Loss,
    ) -> [Corrections; 2] {
        Counter::new(convention, self.effects(), self.rows())
            .extremes(self.layout.regressors(), loss)
    }
}
