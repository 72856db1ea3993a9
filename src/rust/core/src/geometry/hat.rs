//! Entries of the hat matrix `Q Q'` and of the Jacobian leverage matrix `Q (I - B)^-1 Q'`.

use ndarray::linalg::general_mat_mul;

use crate::error::{check_indices, check_length, Error, Result};
use crate::fit::targets::Targets;
use crate::fit::Fit;
use crate::interface::{Information, Removal, WhitenedJacobian};
use crate::kernel::{cut, dot, map_batches, view_mut, whitener, Matrix, Rows, BLOCK};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// Below this, `1 - h` is rounding.
pub(crate) const SINGULAR: f64 = 1e-10;

impl Fit<'_> {
    /// Lends out the rows of `Q` and the whitened residuals.
    pub(crate) fn with_jacobian<T>(
        &self,
        work: impl FnOnce(&dyn WhitenedJacobian) -> Result<T>,
    ) -> Result<T> {
        let derivatives = self.model().origin(Information::Expected)?;
        let jacobian = derivatives.jacobian()?;
        work(&*jacobian)
    }

    /// `I - B`: the observed information where the expected is the identity.
    pub(crate) fn observed_information(&self) -> Result<Matrix> {
        let (model, p) = (self.model(), self.dimension());
        if model.properties().canonical {
            return Ok(Matrix::identity(p, p));
        }
        model.origin(Information::Observed)?.information(Removal::default(), Information::Observed)
    }

    /// A matrix `W` with `W W' = (I - B)^-1`.
    pub(crate) fn observed_whitener(&self) -> Result<Matrix> {
        whitener(self.observed_information()?).ok_or(Error::NotAtMaximum)
    }
}

/// The blocks of `Q` for the chosen rows of data, one after another, and their residuals.
pub(crate) fn gather(
    jacobian: &dyn WhitenedJacobian,
    rows: &[usize],
    p: usize,
) -> (Vec<f64>, Vec<f64>) {
    let height = jacobian.height();
    let mut values = vec![0.0; rows.len() * height * p];
    let residuals = rows
        .iter()
        .flat_map(|row| row * height..(row + 1) * height)
        .zip(values.chunks_exact_mut(p))
        .map(|(index, out)| jacobian.row(index, out))
        .collect();
    (values, residuals)
}

/// The Jacobian, for a measure that needs each response to be one number.
pub(crate) fn of_single_responses(
    jacobian: &dyn WhitenedJacobian,
) -> Result<&dyn WhitenedJacobian> {
    const SEVERAL: &str = "a response with more than two categories is not one number";
    (jacobian.height() == 1).then_some(jacobian).ok_or(Error::Undefined(SEVERAL))
}

/// Writes the square block for `rows`: of Kahng's (2009) `J` if `curved`, and otherwise of `H`.
pub fn hat_matrix(fit: &Fit, rows: &[usize], curved: bool, out: &mut [f64]) -> Result<()> {
    let p = fit.dimension();
    check_indices("the rows", rows, fit.rows())?;
    let mut q = fit.with_jacobian(|jacobian| Ok(gather(jacobian, rows, p).0))?;
    let m = q.len() / p;
    check_length("the hat matrix", out.len(), m * m)?;
    if curved {
        q = Rows::new(&q, p).times(&fit.observed_whitener()?);
    }
    let q = Rows::new(&q, p);
    for block in cut(0..m, BLOCK) {
        fit.model().control.check()?;
        let mut target = view_mut(&mut out[block.start * m..block.end * m], m);
        general_mat_mul(1.0, &q.part(block).view(), &q.view().t(), 0.0, &mut target);
    }
    Ok(())
}

/// The columns that [`leverages`] fills.
pub const LEVERAGES: [&str; 2] = ["tangent", "jacobian"];
/// The columns that [`neighbor_effects`] fills.
pub const NEIGHBOR_EFFECTS: [&str; 3] = ["hat", "fit_change", "delta_deviance"];

/// Fills two columns with the trace of each row's block of `H` and of `J`.
pub fn leverages(fit: &Fit, table: &Table) -> Result<()> {
    let (model, p) = (fit.model(), fit.dimension());
    table.expect_shape(fit.rows(), 2)?;
    fit.with_jacobian(|jacobian| {
        let whitener = fit.observed_whitener()?;
        let fill = |rows: &[usize]| {
            let tangent = gather(jacobian, rows, p).0;
            let corrected = Rows::new(&tangent, p).times(&whitener);
            let sides = [&tangent, &corrected].map(|side| Rows::new(side, p * jacobian.height()));
            let status = |k: usize| {
                if model.counts(rows[k]) {
                    Status::Ok
                } else {
                    Status::Uninformative
                }
            };
            table.put(rows, status, |k, column| dot(sides[column].row(k), sides[column].row(k)));
            Ok(())
        };
        map_batches(model.control, fit.rows(), fill).map(drop)
    })
}

/// For each deleted row in turn and every row, fills in `h_lj`, the change in the fit at `j` in
/// standard errors, and the rise in the deviance at `j` (Pregibon, 1981, Section 6.3).
pub fn neighbor_effects(
    fit: &Fit,
    deleted: &[usize],
    dispersion: f64,
    table: &Table,
) -> Result<()> {
    let (model, n, p) = (fit.model(), fit.rows(), fit.dimension());
    check_indices("the rows", deleted, n)?;
    table.expect_shape(n * deleted.len(), 3)?;
    fit.with_jacobian(|jacobian| {
        let (sources, source_residuals) = gather(of_single_responses(jacobian)?, deleted, p);
        let fill = |rows: &[usize]| {
            let (q, residuals) = gather(jacobian, rows, p);
            let q = Rows::new(&q, p);
            for (l, source) in Rows::new(&sources, p).iter().enumerate() {
                let remaining = 1.0 - dot(source, source);
                let pull =
                    if remaining > SINGULAR { source_residuals[l] / remaining } else { f64::NAN };
                let effects = |(row, residual): (&[f64], &f64)| {
                    let hat = dot(source, row);
                    let shift = hat * pull;
                    let standardized = if shift == 0.0 {
                        0.0
                    } else {
                        shift / (dispersion * dot(row, row)).sqrt()
                    };
                    [hat, standardized, shift * (2.0 * residual + shift)]
                };
                let effects: Vec<[f64; 3]> = q.iter().zip(&residuals).map(effects).collect();
                let status = |k: usize| match model.counts(deleted[l]) && model.counts(rows[k]) {
                    _ if remaining <= SINGULAR => Status::NotIdentified,
                    true => Status::Ok,
                    false => Status::Uninformative,
                };
                let entries: Vec<usize> = rows.iter().map(|row| l * n + row).collect();
                table.put(&entries, status, |k, column| effects[k][column]);
            }
            Ok(())
        };
        map_batches(model.control, n, fill).map(drop)
    })
}

/// Fills `table` with each unit's partial leverage in each target: its share of the squares of the
/// target's own column, once the others are taken out of that.
pub fn partial_leverages(fit: &Fit, units: &Units, targets: &Targets, table: &Table) -> Result<()> {
    let (p, count) = (fit.dimension(), targets.count());
    table.expect_shape(units.count(), count)?;
    let mut directions = targets.gradients().clone();
    directions.column_iter_mut().for_each(|mut column| _ = column.normalize_mut());
    fit.with_jacobian(|jacobian| {
        let shares = |unit: &usize| {
            let mut sums = vec![0.0; count];
            for rows in units.rows(unit).chunks(BLOCK).filter(|_| count > 0) {
                let along = Rows::new(&gather(jacobian, rows, p).0, p).times(&directions);
                along.iter().enumerate().for_each(|(k, value)| sums[k % count] += value * value);
            }
            sums
        };
        let write = |batch: &[usize]| {
            let all: Vec<Vec<f64>> = batch.iter().map(shares).collect();
            table.put(batch, |_| Status::Ok, |k, target| all[k][target]);
            Ok(())
        };
        map_batches(fit.control(), units.count(), write).map(drop)
    })
}
