//! The factors whose effects are absorbed: an intercept for each level, slopes, or both.

use crate::error::{check_filled, check_finite, check_indices, check_length, Result};
use crate::units::Units;

/// A column with less than this share of its squared length left is spanned by those before it.
const SPANNED: f64 = 1e-20;
/// Adding to one sum in memory, row after row, is slower than summing a run of this many first.
const LONG_RUN: usize = 8;
/// Factoring all the effects together may take this much work for each row.
const WHOLE: f64 = 100.0;

/// One factor, as the caller gives it.
pub struct Factor<'a> {
    /// Each row's level, counted from 0.
    pub labels: Vec<usize>,
    /// Whether each level has an intercept.
    pub has_intercept: bool,
    /// The variables in which each level has a slope.
    pub slopes: Vec<&'a [f64]>,
}

/// Rows by their labels.
pub struct Partition {
    pub(super) labels: Vec<usize>,
    pub(crate) members: Units,
    /// Where each run of rows with one label ends, if those are long.
    ends: Option<Vec<usize>>,
}

impl Partition {
    /// The `labels` of this many `rows`, counted from 0 with none unused.
    pub fn new(labels: Vec<usize>, rows: usize) -> Result<Self> {
        check_length("the levels", labels.len(), rows)?;
        check_indices("the levels", &labels, rows)?;
        let ends = (1..=rows).filter(|&row| labels.get(row) != Some(&labels[row - 1]));
        let ends = (LONG_RUN * ends.clone().count() <= rows).then(|| ends.collect());
        Ok(Self { members: Units::from_labels(&labels), labels, ends })
    }

    pub(super) fn count(&self) -> usize {
        self.members.count()
    }

    /// Some `rows` by label, each with its label first.
    pub(super) fn sorted(&self, rows: &[usize]) -> Vec<(usize, usize)> {
        let mut pairs: Vec<_> = rows.iter().map(|&row| (self.labels[row], row)).collect();
        pairs.sort_unstable();
        pairs
    }

    /// How many labels have a row that is not among these.
    pub(super) fn count_without(&self, rows: &[usize]) -> usize {
        let is_whole = |run: &&[(usize, usize)]| run.len() == self.members.group(run[0].0).len();
        self.count() - runs(&self.sorted(rows)).filter(is_whole).count()
    }

    /// The sum of a `value` over the rows of each label.
    pub(super) fn sums(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.count()];
        let Some(ends) = &self.ends else {
            self.labels.iter().enumerate().for_each(|(row, &label)| sums[label] += value(row));
            return sums;
        };
        for (start, &end) in [0].iter().chain(ends).zip(ends) {
            sums[self.labels[*start]] += (*start..end).map(&value).sum::<f64>();
        }
        sums
    }

    /// Takes from `values` their part along a `column` that has length 1 within each label.
    pub(super) fn sweep(&self, column: &[f64], weights: &[f64], values: &mut [f64]) {
        let sums = self.sums(|row| weights[row] * column[row] * values[row]);
        for ((value, &label), along) in values.iter_mut().zip(&self.labels).zip(column) {
            *value -= along * sums[label];
        }
    }

    /// The `columns`, made orthonormal within each label. One that adds nothing there becomes 0.
    pub(super) fn orthonormal(&self, mut columns: Vec<Vec<f64>>, weights: &[f64]) -> Vec<Vec<f64>> {
        for k in 0..columns.len() {
            let (earlier, column) = columns.split_at_mut(k);
            let column = &mut column[0];
            let squares = |column: &[f64]| self.sums(|row| weights[row] * column[row].powi(2));
            let before = squares(column);
            // A second sweep takes out what rounding left in the first.
            earlier.iter().chain(&*earlier).for_each(|other| self.sweep(other, weights, column));
            let after = if k == 0 { before.clone() } else { squares(column) };
            let scale = |(after, before): (&f64, &f64)| match *after > SPANNED * before {
                true => after.sqrt().recip(),
                false => 0.0,
            };
            let scales: Vec<f64> = after.iter().zip(&before).map(scale).collect();
            column.iter_mut().zip(&self.labels).for_each(|(x, &label)| *x *= scales[label]);
        }
        columns
    }
}

/// The runs of sorted `pairs` that share their first part.
pub(super) fn runs<T>(pairs: &[(usize, T)]) -> impl Iterator<Item = &[(usize, T)]> {
    pairs.chunk_by(|a, b| a.0 == b.0)
}

/// One factor, ready for use.
pub(super) struct Effect {
    pub levels: Partition,
    pub has_intercept: bool,
    /// What each level has a coefficient for, orthonormal within the levels.
    pub columns: Vec<Vec<f64>>,
}

/// All the factors. The *first* is swept out level by level, and the *rest* are solved for.
pub struct Effects {
    pub(super) factors: Vec<Effect>,
    first: Option<usize>,
    /// The factor, the column and the first index of each block of the rest.
    blocks: Vec<(usize, usize, usize)>,
    /// The number of coefficients in the rest.
    pub(super) width: usize,
}

impl Effects {
    /// The effects of some `factors` on this many `rows`.
    pub fn new(factors: Vec<Factor>, rows: usize) -> Result<Self> {
        let ones = vec![1.0; rows];
        let effect = |Factor { labels, has_intercept, slopes }| {
            let levels = Partition::new(labels, rows)?;
            slopes.iter().try_for_each(|slope| check_finite("the slopes", slope, rows))?;
            let given = has_intercept.then_some(&ones[..]).into_iter().chain(slopes);
            let columns = levels.orthonormal(given.map(<[f64]>::to_vec).collect(), &ones);
            check_filled("the effects of a factor", columns.len())?;
            Ok(Effect { levels, has_intercept, columns })
        };
        let factors: Vec<Effect> = factors.into_iter().map(effect).collect::<Result<_>>()?;
        let size = |k: &usize| factors[*k].levels.count() * factors[*k].columns.len();
        // A deletion visits every row of a level of the first, so a few large levels are not swept.
        let total: usize = (0..factors.len()).map(|k| size(&k)).sum();
        let is_few = (total as f64).powi(3) <= WHOLE * rows as f64;
        let first = (0..factors.len()).max_by_key(size).filter(|_| !is_few);
        let (mut blocks, mut width) = (Vec::new(), 0);
        for (k, factor) in factors.iter().enumerate().filter(|(k, _)| Some(*k) != first) {
            for column in 0..factor.columns.len() {
                blocks.push((k, column, width));
                width += factor.levels.count();
            }
        }
        Ok(Self { factors, first, blocks, width })
    }

    pub(super) fn first(&self) -> Option<&Effect> {
        self.first.map(|k| &self.factors[k])
    }

    /// Each block of the rest: its first index, its levels, and each row's value.
    pub(super) fn rest(&self) -> impl Iterator<Item = (usize, &Partition, &[f64])> {
        self.blocks.iter().map(|&(k, column, start)| {
            (start, &self.factors[k].levels, &self.factors[k].columns[column][..])
        })
    }

    /// The entries of one row in the rest, by rising index.
    pub(super) fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + '_ {
        self.rest().map(move |(start, levels, values)| (start + levels.labels[row], values[row]))
    }
}
