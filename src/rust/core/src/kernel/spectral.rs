//! Eigenvalues, singular values and whitening of small matrices.
//!
//! nalgebra's iterations can leave vectors with errors near 1e-9 when an off-diagonal entry is
//! tiny. Null directions are judged far more finely than that, so Jacobi rotations finish the job.

use super::ranking::falling_order;
use super::{Matrix, Vector};

const MOST_SWEEPS: usize = 30;
/// A matrix of this size is factored whole.
const SMALL: usize = 24;

/// The cosine and sine that make `[[a, b], [b, c]]` diagonal.
fn rotation(a: f64, b: f64, c: f64) -> (f64, f64) {
    let ratio = (c - a) / (2.0 * b);
    let tangent = ratio.signum() / (ratio.abs() + ratio.hypot(1.0));
    let cosine = tangent.hypot(1.0).recip();
    (cosine, cosine * tangent)
}

fn rotate_columns(matrix: &mut Matrix, (j, k): (usize, usize), (cosine, sine): (f64, f64)) {
    for mut row in matrix.row_iter_mut() {
        (row[j], row[k]) = (cosine * row[j] - sine * row[k], sine * row[j] + cosine * row[k]);
    }
}

/// Visits every pair of indices, again and again, until `rotate` has left them all alone.
fn sweep(p: usize, mut rotate: impl FnMut(usize, usize) -> bool) {
    for _ in 0..MOST_SWEEPS {
        let pairs = (0..p).flat_map(|k| (0..k).map(move |j| (j, k)));
        if pairs.filter(|&(j, k)| rotate(j, k)).count() == 0 {
            break;
        }
    }
}

fn is_usable(matrix: &Matrix) -> bool {
    !matrix.is_empty() && matrix.iter().all(|x| x.is_finite())
}

fn sorted(values: Vector, vectors: &Matrix) -> (Vector, Matrix) {
    let order = falling_order(values.as_slice());
    (values.select_rows(&order), vectors.select_columns(&order))
}

/// Eigenvalues in falling order, with their vectors as columns. NaN if the matrix is not finite.
pub fn sorted_eigen(matrix: Matrix) -> (Vector, Matrix) {
    let p = matrix.nrows();
    if !is_usable(&matrix) {
        return (Vector::from_element(p, f64::NAN), Matrix::identity(p, p));
    }
    let first =
        matrix.clone().try_symmetric_eigen(f64::EPSILON, 100 * p).map(|eigen| eigen.eigenvectors);
    let mut vectors = first.filter(is_usable).unwrap_or_else(|| Matrix::identity(p, p));
    let mut turned = vectors.tr_mul(&matrix) * &vectors;
    let rounding = 4.0 * f64::EPSILON * turned.amax();
    sweep(p, |j, k| {
        let coupling = 0.5 * (turned[(j, k)] + turned[(k, j)]);
        let needed = coupling.abs() > rounding;
        if needed {
            let (cosine, sine) = rotation(turned[(j, j)], coupling, turned[(k, k)]);
            rotate_columns(&mut vectors, (j, k), (cosine, sine));
            rotate_columns(&mut turned, (j, k), (cosine, sine));
            for mut column in turned.column_iter_mut() {
                (column[j], column[k]) =
                    (cosine * column[j] - sine * column[k], sine * column[j] + cosine * column[k]);
            }
        }
        needed
    });
    sorted(turned.diagonal(), &vectors)
}

/// Singular values in falling order, with the right vectors as columns. The matrix must be finite.
pub fn sorted_singular(matrix: &Matrix) -> (Vector, Matrix) {
    let mut vectors = sorted_eigen(matrix.tr_mul(matrix)).1;
    let mut turned = matrix * &vectors;
    sweep(matrix.ncols(), |j, k| {
        let [a, b, c] =
            [(j, j), (j, k), (k, k)].map(|(j, k)| turned.column(j).dot(&turned.column(k)));
        let needed = b.abs() > 4.0 * f64::EPSILON * a.sqrt() * c.sqrt();
        if needed {
            rotate_columns(&mut vectors, (j, k), rotation(a, b, c));
            rotate_columns(&mut turned, (j, k), rotation(a, b, c));
        }
        needed
    });
    sorted(Vector::from_fn(matrix.ncols(), |j, _| turned.column(j).norm()), &vectors)
}

/// The least eigenvalue of a symmetric matrix; NaN if the matrix is not finite.
pub fn least_eigenvalue(matrix: Matrix) -> f64 {
    if is_usable(&matrix) {
        matrix.symmetric_eigenvalues().min()
    } else {
        f64::NAN
    }
}

/// The upper triangular `W` with `W' matrix W = I`, if the matrix is positive definite.
pub fn whitener(matrix: Matrix) -> Option<Matrix> {
    let identity = Matrix::identity(matrix.nrows(), matrix.nrows());
    let inverse = matrix.cholesky()?.unpack().transpose().solve_upper_triangular(&identity)?;
    is_usable(&inverse).then_some(inverse)
}

/// [`whitener`] by halves. Its products make it several times faster for a large matrix, which must
/// be well conditioned.
pub fn whitener_by_halves(matrix: Matrix) -> Option<Matrix> {
    let (size, half) = (matrix.nrows(), matrix.nrows() / 2);
    if size <= SMALL {
        return whitener(matrix);
    }
    let first = whitener_by_halves(matrix.view_range(..half, ..half).into_owned())?;
    let across = matrix.view_range(half.., ..half) * &first;
    let turned = across.transpose();
    let second = whitener_by_halves(matrix.view_range(half.., half..) - across * &turned)?;
    let mut whole = Matrix::zeros(size, size);
    whole.view_range_mut(..half, half..).copy_from(&-(&first * turned * &second));
    whole.view_range_mut(..half, ..half).copy_from(&first);
    whole.view_range_mut(half.., half..).copy_from(&second);
    Some(whole)
}

/// What makes the identity of as much of a matrix as is not null.
pub struct PartialWhitener {
    /// The `W` with `W' matrix W = I`, which has as many columns as the rank.
    pub columns: Matrix,
    /// The least pivot that was used.
    pub least: f64,
}

/// That of a matrix with no negative eigenvalue. A pivot of at most `floor` is taken for 0.
pub fn partial_whitener(mut matrix: Matrix, floor: f64) -> PartialWhitener {
    let (size, half) = (matrix.nrows(), matrix.nrows() / 2);
    if size > SMALL {
        let first = partial_whitener(matrix.view_range(..half, ..half).into_owned(), floor);
        let across = matrix.view_range(half.., ..half) * &first.columns;
        let turned = across.transpose();
        let second = partial_whitener(matrix.view_range(half.., half..) - across * &turned, floor);
        let rank = first.columns.ncols();
        let mut columns = Matrix::zeros(size, rank + second.columns.ncols());
        columns
            .view_range_mut(..half, rank..)
            .copy_from(&-(&first.columns * turned * &second.columns));
        columns.view_range_mut(..half, ..rank).copy_from(&first.columns);
        columns.view_range_mut(half.., rank..).copy_from(&second.columns);
        return PartialWhitener { columns, least: first.least.min(second.least) };
    }
    let (mut basis, mut found, mut least) =
        (Matrix::identity(size, size), Vec::new(), f64::INFINITY);
    let mut open: Vec<usize> = (0..size).collect();
    while let Some(best) = (0..open.len())
        .max_by(|&j, &k| matrix[(open[j], open[j])].total_cmp(&matrix[(open[k], open[k])]))
    {
        let k = open.swap_remove(best);
        let pivot = matrix[(k, k)];
        if pivot <= floor || pivot.is_nan() {
            break;
        }
        least = least.min(pivot);
        found.extend(basis.column(k).iter().map(|x| x / pivot.sqrt()));
        for &j in &open {
            let share = matrix[(j, k)] / pivot;
            for both in [&mut matrix, &mut basis] {
                let (mut own, other) = both.columns_range_pair_mut(j, k);
                own.axpy(-share, &other, 1.0);
            }
        }
    }
    PartialWhitener { columns: Matrix::from_vec(size, found.len() / size.max(1), found), least }
}

/// `W W'` for an upper triangular `W`: the inverse of the matrix that it whitens.
pub fn inverse_from(whitener: &Matrix) -> Matrix {
    let (size, half) = (whitener.nrows(), whitener.nrows() / 2);
    if size <= SMALL {
        return whitener * whitener.transpose();
    }
    let mut inverse = whitener.columns_range(half..) * whitener.columns_range(half..).transpose();
    let first = inverse_from(&whitener.view_range(..half, ..half).into_owned());
    inverse.view_range_mut(..half, ..half).zip_apply(&first, |sum, x| *sum += x);
    inverse
}

/// `V^(-1/2) values` with the symmetric root, if `V` is symmetric positive definite.
///
/// The root is that of the correlation matrix, so that responses on very different scales are not
/// mistaken for a singular block.
pub fn whiten_block(covariance: Matrix, values: &Matrix) -> Option<Matrix> {
    let scale =
        Matrix::from_diagonal(&covariance.diagonal().map(|variance| variance.sqrt().recip()));
    let correlation = &scale * covariance * &scale;
    let symmetric = (&correlation - correlation.transpose()).iter().all(|x| x.abs() <= 1e-8);
    let (spectrum, vectors) = sorted_eigen(correlation);
    let definite = spectrum.iter().all(|&x| x > 1e-14 * spectrum.len() as f64);
    let inverse_root = || {
        &vectors * Matrix::from_diagonal(&spectrum.map(|x| x.sqrt().recip())) * vectors.transpose()
    };
    (symmetric && definite).then(|| inverse_root() * (scale * values))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eigenvectors_are_accurate_when_the_coupling_is_tiny() {
        for seed in 1..2000 {
            let size = 2 + seed % 7;
            let pull = Vector::from_fn(size, |k, _| 0.3 * ((seed * (k + 1)) as f64).sin().powi(5));
            let matrix =
                Matrix::from_diagonal(&pull.map(|x| 1.0 + x * x)) - &pull * pull.transpose();
            let (values, vectors) = sorted_eigen(matrix.clone());
            assert!(
                (&matrix * &vectors - &vectors * Matrix::from_diagonal(&values)).amax() < 1e-14
            );
            assert!((least_eigenvalue(matrix) - values.min()).abs() < 1e-14);
        }
    }

    #[test]
    fn an_inverse_by_halves_is_the_inverse() {
        for size in [1, SMALL, SMALL + 1, 5 * SMALL] {
            let wavy = Matrix::from_fn(size, size, |j, k| ((j * j + 3 * k) as f64).sin());
            let matrix = wavy.tr_mul(&wavy) + Matrix::identity(size, size) * 1e3;
            let root = whitener_by_halves(matrix.clone()).unwrap();
            assert!((&root - whitener(matrix.clone()).unwrap()).amax() < 1e-15);
            assert!((inverse_from(&root) * &matrix).is_identity(1e-13));
            assert!(whitener_by_halves(-matrix).is_none());
        }
    }

    #[test]
    fn a_partial_whitener_finds_the_rank_and_a_generalized_inverse() {
        for (size, rank) in [(0, 0), (3, 0), (5, 3), (SMALL + 1, 9), (4 * SMALL, 4 * SMALL - 3)] {
            let wavy =
                Matrix::from_fn(rank, size, |j, k| ((j * j * k + 3 * k * k + j) as f64).sin());
            let matrix = wavy.tr_mul(&wavy);
            let root = partial_whitener(matrix.clone(), 1e-8).columns;
            assert_eq!(root.ncols(), rank);
            assert!((&matrix * &root * root.tr_mul(&matrix) - &matrix).norm() < 1e-7);
        }
    }

    #[test]
    fn small_singular_values_keep_their_own_digits() {
        let turn = sorted_eigen(Matrix::from_fn(3, 3, |j, k| ((j + k) as f64).cos())).1;
        let wanted = Vector::from_vec(vec![1.0, 1e-6, 1e-13]);
        let found = sorted_singular(&(turn * Matrix::from_diagonal(&wanted))).0;
        assert!((found.component_div(&wanted).add_scalar(-1.0)).amax() < 1e-9);
    }
}
