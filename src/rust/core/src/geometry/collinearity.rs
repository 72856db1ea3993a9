//! Dimension indices and effective dimension (Oldford, 1987, Sections 2 and 4).

use crate::error::{check_filled, check_finite, check_values, Result};
use crate::kernel::qr::triangular_root;
use crate::kernel::{sorted_singular, Control, Matrix, Vector};

/// How well the columns of a matrix establish each direction.
pub struct Collinearity {
    /// Each singular value over the largest, falling.
    pub indices: Vector,
    /// Row i, column j: the fraction of coefficient j's variance that direction i brings.
    pub proportions: Matrix,
    /// The sum of the indices.
    pub effective_dimension: f64,
    /// Thisted's multicollinearity index (eq. 4.1).
    pub mci: f64,
    /// His predictive multicollinearity index (eq. 4.2).
    pub pmci: f64,
}

/// A square matrix with the same cross products as these columns.
pub fn root_of_columns(control: &Control, columns: &[&[f64]]) -> Result<Matrix> {
    check_filled("the matrix", columns.len())?;
    let n = columns[0].len();
    check_filled("the matrix", n)?;
    columns.iter().try_for_each(|column| check_finite("a column of the matrix", column, n))?;
    triangular_root(control, n, columns.len(), |row, out| {
        out.iter_mut().zip(columns).for_each(|(entry, column)| *entry = column[row]);
    })
}

/// Singular values, falling, with those lost in rounding set to 0; and the right vectors as rows.
pub fn singular_values(root: Matrix) -> Result<(Vector, Matrix)> {
    check_finite("the matrix", root.as_slice(), root.len())?;
    let size = root.amax().max(f64::MIN_POSITIVE);
    let (values, vectors) = sorted_singular(&(root / size));
    let rounding = 4.0 * f64::EPSILON * values.len() as f64 * values.max();
    Ok((values.map(|value| if value > rounding { size * value } else { 0.0 }), vectors.transpose()))
}

/// The sum of `(value / reference)^power`. Power 0 gives the rank.
pub fn effective_dimension(values: &[f64], reference: f64, power: f64) -> Result<f64> {
    check_values("the singular values", values, values.len(), |value| value >= 0.0)?;
    check_values("the largest singular value of the reference", &[reference], 1, |value| {
        value > 0.0
    })?;
    Ok(values
        .iter()
        .filter(|&&value| value > 0.0)
        .map(|value| (value / reference).powf(power))
        .sum())
}

/// Analyses the matrix whose triangular factor is `root`, its columns scaled to length 1 if asked.
pub fn collinearity(mut root: Matrix, scale: bool) -> Result<Collinearity> {
    if scale {
        for mut column in root.column_iter_mut() {
            column.try_normalize_mut(0.0);
        }
    }
    let (values, vectors) = singular_values(root)?;
    let (p, least) = (values.len(), values.min());
    let effective_dimension = effective_dimension(values.as_slice(), values[0], 1.0)?;
    // An exact dependence takes all the variance of every coefficient that it involves.
    let variance = |i: usize, j: usize| match values[i] {
        0.0 if vectors[(i, j)].abs() < 1e-8 => 0.0,
        value => (vectors[(i, j)] * values[0] / value.max(1e-100 * values[0])).powi(2),
    };
    let mut proportions = Matrix::from_fn(p, p, variance);
    for mut column in proportions.column_iter_mut() {
        column /= column.sum();
    }
    let index = |power: i32| {
        values
            .iter()
            .map(|&value| if value == least { 1.0 } else { (least / value).powi(power) })
            .sum()
    };
    Ok(Collinearity {
        indices: &values / values[0],
        proportions,
        effective_dimension,
        mci: index(4),
        pmci: index(2),
    })
}
