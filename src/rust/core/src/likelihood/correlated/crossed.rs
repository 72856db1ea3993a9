//! The precision of rows with crossed random effects, from a dense covariance of all the effects.

use super::Precision;
use crate::effects::Effects;
use crate::error::{check_length, Error, Result};
use crate::kernel::{distinct, map_in_place, sorted_eigen, Control, Matrix};

/// `I - Z M Z'`, for effects that are scaled to variance 1.
pub struct CrossedPrecision {
    /// For each row, the positions of its effects and its entries of `Z`.
    entries: Vec<(usize, f64)>,
    width: usize,
    /// `M`, the covariance of the effects given the data.
    posterior: Matrix,
    diagonal: Vec<f64>,
}

/// The inverse of a positive definite matrix, by halves, so that the work is in fast products.
fn inverse(control: &Control, matrix: Matrix) -> Result<Matrix> {
    control.check()?;
    let (size, half) = (matrix.nrows(), matrix.nrows() / 2);
    if size <= 64 {
        return matrix.cholesky().map(|x| x.inverse()).ok_or(Error::Covariance { block: 0 });
    }
    let (rest, lower) = (size - half, matrix.view((half, 0), (size - half, half)));
    let first = inverse(control, matrix.view((0, 0), (half, half)).into_owned())?;
    let slopes = &first * lower.transpose();
    let last = inverse(control, matrix.view((half, half), (rest, rest)) - lower * &slopes)?;
    let (corner, mut whole) = (-&slopes * &last, matrix);
    whole.view_mut((0, 0), (half, half)).copy_from(&(first - &corner * slopes.transpose()));
    whole.view_mut((0, half), (half, rest)).copy_from(&corner);
    whole.view_mut((half, 0), (rest, half)).tr_copy_from(&corner);
    whole.view_mut((half, half), (rest, rest)).copy_from(&last);
    Ok(whole)
}

impl CrossedPrecision {
    /// For rows with these `scales`.
    pub fn new(control: &Control, effects: &Effects, scales: &[f64]) -> Result<Self> {
        let (n, width) = (scales.len(), effects.columns.len());
        check_length("the groups", effects.rows(), n)?;
        let mut z = effects.design(&(0..n).collect::<Vec<_>>(), |row| scales[row]);
        let (mut root, mut places, mut count) = (Matrix::zeros(width, width), vec![0; z.len()], 0);
        for term in &effects.terms {
            let (at, size, groups) = (term.columns.start, term.columns.len(), &effects.groups);
            let (values, vectors) =
                sorted_eigen(effects.covariance.view((at, at), (size, size)).into_owned());
            let roots = Matrix::from_diagonal(&values.map(|x| x.max(0.0).sqrt()));
            root.view_mut((at, at), (size, size)).copy_from(&(vectors * roots));
            for (row, group) in groups[term.factor].iter().enumerate() {
                (0..size).for_each(|k| places[row * width + at + k] = count + group * size + k);
            }
            count += size * groups[term.factor].iter().max().map_or(0, |last| last + 1);
        }
        map_in_place(control, &mut z, &root)?;
        let entries: Vec<(usize, f64)> = places.into_iter().zip(z).collect();
        let mut information = Matrix::identity(count, count);
        entries.chunks_exact(width).for_each(|row| add_square(&mut information, row));
        let posterior = inverse(control, information)?;
        let leverage = |row: &[(usize, f64)]| -> f64 {
            row.iter().flat_map(|a| row.iter().map(|b| a.1 * b.1 * posterior[(a.0, b.0)])).sum()
        };
        let diagonal = entries.chunks_exact(width).map(|row| 1.0 - leverage(row)).collect();
        Ok(Self { entries, width, posterior, diagonal })
    }

    /// Adds `Z map(Z' values)` to `values`, for rows with these `entries` on `count` effects.
    fn add_through(
        &self,
        (entries, count): (&[(usize, f64)], usize),
        (values, width): (&mut [f64], usize),
        map: impl Fn(Matrix) -> Matrix,
    ) {
        let mut sums = Matrix::zeros(count, width);
        for (row, values) in entries.chunks_exact(self.width).zip(values.chunks_exact(width)) {
            for &(k, z) in row {
                values.iter().enumerate().for_each(|(j, x)| sums[(k, j)] += z * x);
            }
        }
        let effects = map(sums);
        for (row, values) in entries.chunks_exact(self.width).zip(values.chunks_exact_mut(width)) {
            for &(k, z) in row {
                values.iter_mut().enumerate().for_each(|(j, x)| *x += z * effects[(k, j)]);
            }
        }
    }
}

fn add_square(sum: &mut Matrix, row: &[(usize, f64)]) {
    row.iter().for_each(|a| row.iter().for_each(|b| sum[(a.0, b.0)] += a.1 * b.1));
}

impl Precision for CrossedPrecision {
    fn diagonal(&self) -> &[f64] {
        &self.diagonal
    }

    fn multiply(&self, values: &mut [f64], width: usize) {
        let all = (&self.entries[..], self.posterior.nrows());
        self.add_through(all, (values, width), |sums| -(&self.posterior * sums));
    }

    /// By Woodbury's identity, on the effects that these rows have.
    fn solve_within(&self, rows: &[usize], values: &mut [f64], width: usize) {
        let own = |&row: &usize| &self.entries[row * self.width..][..self.width];
        let mut entries: Vec<(usize, f64)> = rows.iter().flat_map(own).copied().collect();
        let touched = distinct(entries.iter().map(|entry| entry.0));
        entries.iter_mut().for_each(|entry| entry.0 = touched.partition_point(|&k| k < entry.0));
        let count = touched.len();
        let mut squares = Matrix::zeros(count, count);
        entries.chunks_exact(self.width).for_each(|row| add_square(&mut squares, row));
        let posterior =
            Matrix::from_fn(count, count, |a, b| self.posterior[(touched[a], touched[b])]);
        let factor = (Matrix::identity(count, count) - &posterior * squares).lu();
        self.add_through((&entries, count), (values, width), |sums| {
            factor.solve(&(&posterior * &sums)).unwrap_or(sums * f64::NAN)
        });
    }
}
