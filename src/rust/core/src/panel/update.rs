//! The fit without some rows, from those rows alone.
//!
//! With `U` the rows that go and `H` their block of the effects' hat matrix, the Gram matrix of the
//! columns loses `U' (I - H)^+ U`. That is done for the first factor level by level, and then for
//! the rest. docs/mathematics.md derives it.

use super::columns::weighted_gram;
use super::effects::runs;
use super::factored::{Factored, Sparse};
use super::solution::{Layout, Solution};
use super::state::State;
use crate::kernel::{partial_whitener, sorted_eigen, Matrix, Vector, Work};

/// An effect with less than the first share of its information left is lost. Between the two, an
/// update keeps too few digits.
const LOST: f64 = 1e-11;
const DOUBTFUL: f64 = 1e-5;

/// A level of the first factor that loses rows.
pub(super) struct Touched {
    pub level: usize,
    /// The generalized inverse of the information that it has left.
    pub inverse: Matrix,
}

/// What deleting some rows does.
pub(super) struct Update {
    pub gram: Matrix,
    pub solution: Solution,
    /// The effects of the rest that the rows have a part in.
    pub indices: Vec<usize>,
    /// Each column gains the rest times their inverse information times its column of these.
    pub sources: Matrix,
    /// That product, at `indices`.
    pub shifts: Matrix,
    pub touched: Vec<Touched>,
    /// The fall in the rank of the effects.
    pub lost_rank: usize,
}

/// The work of an update for this many `rows`, each with this `support` among `width` effects.
pub(super) fn update_work(rows: f64, support: f64, width: usize, columns: usize) -> Work {
    let size = (rows * support).min(width as f64) + columns as f64;
    let least = rows.min(size);
    Work(3e3 + 20.0 * rows * (support + columns as f64) + (0.2 * rows + least + 2.0) * size * size)
}

/// Turns the `rows` of one level into those whose Gram matrix the level loses. They have these rows
/// of its `basis`. Returns the inverse of what is left, and adds to the rank that is lost.
fn with_level(
    basis: &Matrix,
    mut rows: nalgebra::DMatrixViewMut<f64>,
    lost: &mut usize,
) -> Option<Matrix> {
    let gram = basis.tr_mul(basis);
    let (shares, axes) = match gram.len() {
        1 => (gram.diagonal(), Matrix::identity(1, 1)),
        _ => sorted_eigen(gram),
    };
    if shares.iter().any(|share| (LOST..DOUBTFUL).contains(&(1.0 - share))) {
        return None;
    }
    *lost += shares.iter().filter(|&share| 1.0 - share < LOST).count();
    let applied = |f: fn(f64) -> f64| {
        let values = shares.map(|share| if 1.0 - share < LOST { 0.0 } else { f(1.0 - share) });
        &axes * Matrix::from_diagonal(&values) * axes.transpose()
    };
    let along = applied(|left| (left + left.sqrt()).recip()) * basis.tr_mul(&rows);
    rows.gemm(1.0, basis, &along, 1.0);
    Some(applied(f64::recip))
}

/// As few rows as have the same Gram matrix.
fn compressed(rows: Matrix) -> Matrix {
    if rows.nrows() <= rows.ncols() {
        return rows;
    }
    let gram = weighted_gram(&rows, &vec![1.0; rows.nrows()]);
    let scales = gram.diagonal().map(|x| if x > 0.0 { x.sqrt().recip() } else { 0.0 });
    let scales = Matrix::from_diagonal(&scales);
    let whitener = partial_whitener(&scales * &gram * &scales, 1e-14).columns;
    (scales * whitener).transpose() * gram
}

impl Update {
    /// That of the `full` fit without these `rows`. `None` if it would not keep enough digits, or
    /// if it loses a coefficient.
    pub fn new(full: &State, factored: &Factored, layout: Layout, rows: &[usize]) -> Option<Self> {
        let (projection, width) = (&full.projection, layout.width());
        let pairs = match projection.effects.first() {
            Some(first) => first.levels.sorted(rows),
            None => rows.iter().map(|&row| (row, row)).collect(),
        };
        let (mut entries, mut indices) = (Sparse::default(), Vec::new());
        for run in runs(&pairs) {
            factored.row(projection, run[0].1, &mut entries);
            indices.extend_from_slice(&entries.indices);
        }
        indices.sort_unstable();
        indices.dedup();
        let (size, root) = (indices.len(), |row: usize| projection.weights[row].sqrt());
        let mut all = Matrix::zeros(pairs.len(), size + width);
        for (k, &(_, row)) in pairs.iter().enumerate() {
            factored.row(projection, row, &mut entries);
            for (index, value) in entries.iter() {
                all[(k, indices.partition_point(|&other| other < index))] = root(row) * value;
            }
            (0..width).for_each(|j| all[(k, size + j)] = root(row) * full.columns[(row, j)]);
        }
        let (mut touched, mut lost_rank, mut start) = (Vec::new(), 0, 0);
        for run in runs(&pairs).filter(|_| !projection.basis.is_empty()) {
            let entry = |k: usize, j: usize| root(run[k].1) * projection.basis[j][run[k].1];
            let basis = Matrix::from_fn(run.len(), projection.basis.len(), entry);
            let inverse = with_level(&basis, all.rows_mut(start, run.len()), &mut lost_rank)?;
            touched.push(Touched { level: run[0].0, inverse });
            start += run.len();
        }
        let all = compressed(all);
        let (rest, own) = (all.columns(0, size).transpose(), all.columns(size, width));
        let inverse =
            Matrix::from_fn(size, size, |j, k| factored.inverse[(indices[j], indices[k])]);
        let solved = inverse * &rest;
        let left = Matrix::identity(all.nrows(), all.nrows()) - all.columns(0, size) * &solved;
        let found = partial_whitener(left, 100.0 * LOST);
        lost_rank += all.nrows() - found.columns.ncols();
        let whitened = found.columns.tr_mul(&own);
        let (gram, pulls) = (&full.gram - whitened.tr_mul(&whitened), found.columns * whitened);
        let solution = Solution::new(layout, &gram);
        let is_accurate = found.least.min(solution.least) > DOUBTFUL
            && solution.form.squares(&gram) > DOUBTFUL * full.gram[(0, 0)];
        let (sources, shifts) = (rest * &pulls, solved * pulls);
        is_accurate.then_some(Self { gram, solution, indices, sources, shifts, touched, lost_rank })
    }

    /// The values of a `combination` of the columns on the rows of a `touched` level, before and
    /// after the level is swept again. The second is 0 on the rows that have `gone`.
    pub fn values(
        &self,
        (full, factored): (&State, &Factored),
        touched: &Touched,
        gone: &[usize],
        combination: &Vector,
        out: &mut Vec<[f64; 2]>,
    ) {
        let projection = &full.projection;
        let Some(first) = projection.effects.first() else { return };
        let (rows, shift) = (first.levels.members.group(touched.level), &self.shifts * combination);
        let at = |index: usize| shift[self.indices.partition_point(|&other| other < index)];
        let (of_rest, start) = (factored.products(projection, touched.level, at), out.len());
        let mut lost = Vector::zeros(projection.basis.len());
        for &row in rows {
            let value = of_rest(row) + full.columns.row(row).tr_dot(combination);
            let has_gone = gone.binary_search(&row).is_ok();
            if has_gone {
                let along =
                    projection.basis.iter().map(|x| projection.weights[row] * x[row] * value);
                lost.iter_mut().zip(along).for_each(|(sum, x)| *sum += x);
            }
            out.push([value, f64::from(!has_gone)]);
        }
        let back = &touched.inverse * lost;
        for (&row, [before, after]) in rows.iter().zip(&mut out[start..]) {
            *after *=
                *before + back.iter().zip(&projection.basis).map(|(x, y)| x * y[row]).sum::<f64>();
        }
    }
}
