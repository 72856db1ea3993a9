//! The information of the effects, inverted. That gives any entry of their hat matrix.

use super::projection::Projection;
use crate::error::Result;
use crate::kernel::{add_scaled, dot, partial_whitener, Control, Matrix, Work};

/// An effect with less than this share of its information left is not identified.
const UNIDENTIFIED: f64 = 1e-10;
/// The matrices of the rest's size that are held at once.
pub(super) const COPIES: f64 = 4.0;

/// A few entries of a long vector, by rising index.
#[derive(Clone, Default)]
pub(super) struct Sparse {
    pub indices: Vec<usize>,
    pub values: Vec<f64>,
}

impl Sparse {
    pub fn push(&mut self, index: usize, value: f64) {
        self.indices.push(index);
        self.values.push(value);
    }

    pub fn refill(&mut self, entries: impl Iterator<Item = (usize, f64)>) {
        self.indices.clear();
        self.values.clear();
        entries.for_each(|(index, value)| self.push(index, value));
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, f64)> + '_ {
        self.indices.iter().copied().zip(self.values.iter().copied())
    }

    pub fn dot(&self, dense: &[f64]) -> f64 {
        self.iter().map(|(index, value)| value * dense[index]).sum()
    }

    /// Its product with a `matrix` and then with an `other`.
    pub fn between(&self, matrix: &Matrix, other: &Self) -> f64 {
        let column = |index: usize| &matrix.as_slice()[index * matrix.nrows()..];
        other.iter().map(|(index, value)| value * self.dot(column(index))).sum()
    }

    /// Adds `scale` times its outer product with an `other` to a `matrix`.
    pub fn add_outer(&self, scale: f64, other: &Self, matrix: &mut Matrix) {
        let height = matrix.nrows();
        for (index, value) in other.iter() {
            let column = &mut matrix.as_mut_slice()[index * height..];
            self.iter().for_each(|(row, own)| column[row] += scale * value * own);
        }
    }
}

/// The columns of the rest that each level of the first factor meets, and their parts along its
/// basis.
struct Means {
    starts: Vec<usize>,
    indices: Vec<usize>,
    /// For each column of the basis, a value for each of `indices`.
    values: Vec<Vec<f64>>,
}

impl Means {
    fn new(projection: &Projection) -> Self {
        let Projection { effects, weights, basis, .. } = projection;
        let (mut starts, mut indices) = (vec![0], Vec::new());
        let (mut values, mut places) = (vec![Vec::new(); basis.len()], vec![0; effects.width]);
        let (mut seen, mut met) = (vec![usize::MAX; effects.width], Vec::new());
        let levels = effects.first().map(|first| &first.levels);
        for level in 0..levels.map_or(0, |levels| levels.count()) {
            let rows = levels.map_or(&[][..], |levels| levels.members.group(level));
            let is_new = |&index: &usize| std::mem::replace(&mut seen[index], level) != level;
            met.extend(
                rows.iter().flat_map(|&row| effects.entries(row)).map(|x| x.0).filter(is_new),
            );
            met.sort_unstable();
            (indices.len()..).zip(&met).for_each(|(place, &index)| places[index] = place);
            indices.append(&mut met);
            for (values, column) in values.iter_mut().zip(basis) {
                values.resize(indices.len(), 0.0);
                for &row in rows {
                    let along = weights[row] * column[row];
                    effects.entries(row).for_each(|(index, x)| values[places[index]] += along * x);
                }
            }
            starts.push(indices.len());
        }
        Self { starts, indices, values }
    }

    fn of(&self, level: usize) -> (&[usize], impl Iterator<Item = &[f64]>) {
        let range = self.starts[level]..self.starts[level + 1];
        (&self.indices[range.clone()], self.values.iter().map(move |x| &x[range.clone()]))
    }
}

/// The rest of the effects, once the first factor is swept out of them.
pub(super) struct Factored {
    means: Means,
    /// Columns that make them orthonormal, as many as their rank.
    pub whitener: Matrix,
    /// A generalized inverse of their information.
    pub inverse: Matrix,
}

impl Factored {
    /// The work of making one.
    pub fn work(projection: &Projection) -> Work {
        let (rows, width) = (projection.weights.len() as f64, projection.effects.width);
        let met = Self::support(projection);
        let levels = projection.effects.first().map_or(0, |first| first.levels.count()) as f64;
        Work(30.0 * rows + levels * met * met) + Work::factoring(width) * 0.5
    }

    /// About how many entries a swept row has.
    pub fn support(projection: &Projection) -> f64 {
        let (effects, rows) = (&projection.effects, projection.weights.len() as f64);
        let each = effects.first().map_or(1.0, |first| rows / first.levels.count() as f64);
        effects.rest().map(|(_, levels, _)| each.min(levels.count() as f64)).sum()
    }

    pub fn new(control: &Control, projection: &Projection) -> Result<Self> {
        let Projection { effects, weights, diagonal, .. } = projection;
        let (means, mut information) =
            (Means::new(projection), Matrix::zeros(effects.width, effects.width));
        let mut entries = Sparse::default();
        for (row, &weight) in weights.iter().enumerate() {
            entries.refill(effects.entries(row));
            entries.add_outer(weight, &entries, &mut information);
        }
        for level in 0..means.starts.len() - 1 {
            let (indices, values) = means.of(level);
            for values in values {
                entries.refill(indices.iter().copied().zip(values.iter().copied()));
                entries.add_outer(-1.0, &entries, &mut information);
            }
        }
        let scales: Vec<f64> =
            diagonal.iter().map(|&x| if x > 0.0 { x.sqrt().recip() } else { 0.0 }).collect();
        for (mut column, outer) in information.column_iter_mut().zip(&scales) {
            column.iter_mut().zip(&scales).for_each(|(x, inner)| *x *= inner * outer);
        }
        control.check()?;
        let mut whitener = partial_whitener(information, UNIDENTIFIED).columns;
        for mut column in whitener.column_iter_mut() {
            column.iter_mut().zip(&scales).for_each(|(x, scale)| *x *= scale);
        }
        control.check()?;
        Ok(Self { means, inverse: &whitener * whitener.transpose(), whitener })
    }

    /// The rank of all the effects.
    pub fn rank(&self, projection: &Projection) -> usize {
        let of_first = projection.effects.first().map_or(0, |first| {
            let squares = |column: &Vec<f64>| {
                first.levels.sums(|row| projection.weights[row] * column[row].powi(2))
            };
            projection.basis.iter().flat_map(squares).filter(|&square| square > 0.5).count()
        });
        of_first + self.whitener.ncols()
    }

    /// One row of the rest, with the first factor swept out.
    pub fn row(&self, projection: &Projection, row: usize, out: &mut Sparse) {
        let effects = &projection.effects;
        let Some(first) = effects.first() else { return out.refill(effects.entries(row)) };
        let (indices, values) = self.means.of(first.levels.labels[row]);
        indices.clone_into(&mut out.indices);
        out.values.clear();
        out.values.resize(indices.len(), 0.0);
        for (values, column) in values.zip(&projection.basis) {
            add_scaled(&mut out.values, -column[row], values);
        }
        for (index, value) in effects.entries(row) {
            out.values[indices.partition_point(|&other| other < index)] += value;
        }
    }

    /// The products of the rows of one `level` with coefficients of the rest, which `at` gives by index.
    pub fn products<'a>(
        &'a self,
        projection: &'a Projection,
        level: usize,
        at: impl Fn(usize) -> f64 + 'a,
    ) -> impl Fn(usize) -> f64 + 'a {
        let (indices, values) = self.means.of(level);
        let coefficients: Vec<f64> = indices.iter().map(|&index| at(index)).collect();
        let means: Vec<f64> = values.map(|values| dot(values, &coefficients)).collect();
        move |row| {
            let own: f64 = projection.effects.entries(row).map(|(index, x)| x * at(index)).sum();
            own - means.iter().zip(&projection.basis).map(|(x, y)| x * y[row]).sum::<f64>()
        }
    }
}

/// The leverage that the effects give each row. The rest count only if they are `factored`.
pub(super) fn leverages(projection: &Projection, factored: Option<&Factored>) -> Vec<f64> {
    let mut entries = Sparse::default();
    let leverage = |(row, weight): (usize, &f64)| {
        let of_rest = factored.map_or(0.0, |factored| {
            factored.row(projection, row, &mut entries);
            entries.between(&factored.inverse, &entries)
        });
        weight * (of_rest + projection.basis.iter().map(|x| x[row].powi(2)).sum::<f64>())
    };
    projection.weights.iter().enumerate().map(leverage).collect()
}
