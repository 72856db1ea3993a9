//! A sum of squared scores after an update, without a pass over the data.
//!
//! A cluster's score is bilinear in two combinations of the effects and the columns: the target's
//! direction, and the residual. So the sum of squares is a quartic in their changes. Its quadratic
//! part is held here, and the rest is bounded. docs/mathematics.md derives the bound.

use super::columns::combined;
use super::effects::{runs, Partition};
use super::factored::{Factored, Sparse};
use super::solution::Form;
use super::state::State;
use super::update::Update;
use crate::kernel::{partial_whitener, Matrix, Vector, Work};

/// The share of the full data's sum that rounding may leave in any other.
const ROUNDING: f64 = 1e-12;

/// A long vector, of which only a few entries are being summed.
struct Accumulator {
    sums: Vec<[f64; 2]>,
    is_used: Vec<bool>,
    used: Vec<usize>,
}

impl Accumulator {
    fn add(&mut self, entries: &Sparse, scales: [f64; 2]) {
        for (index, value) in entries.iter() {
            if !std::mem::replace(&mut self.is_used[index], true) {
                self.used.push(index);
            }
            (0..2).for_each(|k| self.sums[index][k] += scales[k] * value);
        }
    }

    fn drain(&mut self, out: &mut [Sparse; 2]) {
        (0..2).for_each(|k| out[k].refill(self.used.iter().map(|&j| (j, self.sums[j][k]))));
        self.used.drain(..).for_each(|j| (self.sums[j], self.is_used[j]) = ([0.0; 2], false));
    }
}

/// The rows of a fit, in clusters or each alone.
#[derive(Clone, Copy)]
pub(super) struct Clustered<'a> {
    pub full: &'a State,
    pub factored: &'a Factored,
    pub clusters: Option<&'a Partition>,
}

impl Clustered<'_> {
    fn count(self) -> usize {
        self.clusters.map_or(self.full.columns.nrows(), Partition::count)
    }

    fn rows<'s>(&'s self, cluster: &'s usize) -> &'s [usize] {
        self.clusters.map_or(std::slice::from_ref(cluster), |x| x.members.group(*cluster))
    }

    /// Whether a cluster has rows that an update to one level of the first factor does not visit.
    fn is_wide(self, cluster: usize) -> bool {
        let (rows, first) = (self.rows(&cluster), self.full.projection.effects.first());
        let level = |row: usize| first.map_or(row, |first| first.levels.labels[row]);
        rows.iter().any(|&row| level(row) != level(rows[0]))
    }

    fn dimension(self) -> usize {
        self.full.projection.effects.width + self.full.columns.ncols()
    }

    /// The work of one series, and the numbers that it holds.
    pub fn cost(self) -> (Work, f64) {
        let (rows, d) = (self.full.columns.nrows() as f64, self.dimension() as f64);
        let each = Factored::support(&self.full.projection) + self.full.columns.ncols() as f64;
        let (count, wide) = (self.count() as f64, (0..self.count()).filter(|&k| self.is_wide(k)));
        let (met, held) =
            ((each * rows / count).min(d), 2.0 * wide.count() as f64 * d + 3.0 * d * d);
        (Work(rows * (100.0 + 2.0 * each * each) + 3.0 * count * met * met + 0.2 * held * d), held)
    }

    /// Multiplies the part of each column that belongs to the effects by their inverse information.
    fn solved(self, mut columns: Matrix) -> Matrix {
        let inverse = &self.factored.inverse;
        let product = inverse * columns.rows(0, inverse.nrows());
        columns.rows_mut(0, inverse.nrows()).copy_from(&product);
        columns
    }
}

/// The series of one estimate under one clustering. Its arguments are an update's sources, and
/// then the changes in the combinations of the columns.
pub(super) struct ScoreSeries {
    /// The direction and the residual in the fit of all the data.
    centre: [Vector; 2],
    constant: f64,
    linear: Matrix,
    /// For the direction, for the residual, and for both.
    quadratic: [Matrix; 3],
    /// For each wide cluster, its place among the `scores` and their `slopes`.
    places: Vec<Option<u32>>,
    scores: Vec<f64>,
    slopes: [Matrix; 2],
    /// No cluster has more than this share of the information in any direction.
    greatest_share: f64,
}

impl ScoreSeries {
    /// That of a `form` with one direction.
    pub fn new(data: Clustered, form: &Form) -> Self {
        let Clustered { full, factored, .. } = data;
        let (d, width, weights) =
            (data.dimension(), full.projection.effects.width, &full.projection.weights);
        let centre = [form.directions.column(0).into_owned(), form.residual.clone()];
        let [along, residuals] = [0, 1].map(|k| combined(&full.columns, &centre[k]));
        let scales = Matrix::from_diagonal(&full.gram.diagonal().map(|x| x.sqrt().recip()));
        let whitener = &scales * partial_whitener(&scales * &full.gram * &scales, 1e-14).columns;
        let inverse = &whitener * whitener.transpose();
        let mut sums =
            Accumulator { sums: vec![[0.0; 2]; d], is_used: vec![false; d], used: Vec::new() };
        let (mut entries, mut own, mut both) =
            (Sparse::default(), Sparse::default(), <[Sparse; 2]>::default());
        let (mut constant, mut linear, mut greatest_share) = (0.0, Matrix::zeros(d, 2), 0.0_f64);
        let mut quadratic = [0; 3].map(|_| Matrix::zeros(d, d));
        let (mut places, mut scores, mut slopes) =
            (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
        for cluster in 0..data.count() {
            let rows = data.rows(&cluster);
            let score: f64 =
                rows.iter().map(|&row| weights[row] * along[row] * residuals[row]).sum();
            let mut trace = 0.0;
            for &row in rows {
                factored.row(&full.projection, row, &mut entries);
                own.refill(full.columns.row(row).iter().copied().enumerate());
                trace += weights[row]
                    * (entries.between(&factored.inverse, &entries) + own.between(&inverse, &own));
                own.iter().for_each(|(j, value)| entries.push(width + j, value));
                sums.add(&entries, [weights[row] * residuals[row], weights[row] * along[row]]);
                entries.add_outer(score * weights[row], &entries, &mut quadratic[2]);
            }
            sums.drain(&mut both);
            (constant, greatest_share) = (constant + score * score, greatest_share.max(trace));
            for (matrix, (j, k)) in quadratic.iter_mut().zip([(0, 0), (1, 1), (0, 1)]) {
                both[j].add_outer(1.0, &both[k], matrix);
            }
            let is_wide = data.is_wide(cluster);
            places.push(is_wide.then_some(scores.len() as u32));
            for (k, slopes) in slopes.iter_mut().enumerate() {
                both[k].iter().for_each(|(j, value)| linear[(j, k)] += score * value);
                if is_wide {
                    slopes.resize((scores.len() + 1) * d, 0.0);
                    both[k].iter().for_each(|(j, value)| slopes[scores.len() * d + j] = value);
                }
            }
            scores.extend(is_wide.then_some(score));
        }
        Self {
            centre,
            constant,
            linear: data.solved(linear),
            quadratic: quadratic.map(|x| data.solved(data.solved(x.transpose()).transpose())),
            slopes: slopes.map(|x| data.solved(Matrix::from_vec(d, scores.len(), x))),
            places,
            scores,
            greatest_share: greatest_share.min(1.0),
        }
    }

    /// The cluster of each row that the `update` visits, with its score before and after the first
    /// factor is swept again.
    fn visited(
        data: Clustered,
        update: &Update,
        gone: &[usize],
        at: &[Vector; 2],
    ) -> Vec<(usize, [f64; 2])> {
        let Clustered { full, factored, clusters } = data;
        let (mut rows, mut values) = (Vec::new(), [Vec::new(), Vec::new()]);
        if let Some(first) = full.projection.effects.first() {
            for touched in &update.touched {
                rows.extend_from_slice(first.levels.members.group(touched.level));
                (0..2).for_each(|k| {
                    update.values((full, factored), touched, gone, &at[k], &mut values[k])
                });
            }
        } else {
            rows.extend_from_slice(gone);
            for (combination, values) in at.iter().zip(&mut values) {
                let shift = &update.shifts * combination;
                let at =
                    |index: usize| shift[update.indices.partition_point(|&other| other < index)];
                values.extend(gone.iter().map(|&row| {
                    let of_rest: f64 =
                        full.projection.effects.entries(row).map(|(j, x)| x * at(j)).sum();
                    [of_rest + full.columns.row(row).tr_dot(combination), 0.0]
                }));
            }
        }
        let scored = |(k, row): (usize, usize)| {
            let score = |when: usize| {
                full.projection.weights[row] * values[0][k][when] * values[1][k][when]
            };
            (clusters.map_or(row, |clusters| clusters.labels[row]), [score(0), score(1)])
        };
        let mut all: Vec<_> = rows.into_iter().enumerate().map(scored).collect();
        all.sort_by_key(|(cluster, _)| *cluster);
        all
    }

    /// The sum for a `form` without the rows that have `gone`, and a bound on its error.
    pub fn at(&self, data: Clustered, update: &Update, gone: &[usize], form: &Form) -> [f64; 2] {
        let (at, width) = (
            [form.directions.column(0).into_owned(), form.residual.clone()],
            data.full.projection.effects.width,
        );
        let [(direction, first), (residual, second)] = [0, 1].map(|k| {
            let (source, change) = (&update.sources * &at[k], &at[k] - &self.centre[k]);
            let square =
                source.dot(&(&update.shifts * &at[k])) + change.dot(&(&data.full.gram * &change));
            let indices = update.indices.iter().copied().chain(width..data.dimension()).collect();
            (
                Sparse { indices, values: source.iter().chain(&change).copied().collect() },
                square.abs().sqrt(),
            )
        });
        let linear = |slopes: [&[f64]; 2]| direction.dot(slopes[0]) + residual.dot(slopes[1]);
        let squares =
            [(&direction, 0), (&residual, 1)].map(|(x, k)| x.between(&self.quadratic[k], x).abs());
        let (d, slopes) = (data.dimension(), self.linear.as_slice());
        let mut sum = self.constant
            + 2.0
                * (linear([slopes, &slopes[d..]])
                    + direction.between(&self.quadratic[2], &residual))
            + squares[0]
            + squares[1];
        let bilinear = self.greatest_share.sqrt() * first * second;
        let mut error = bilinear * (bilinear + 2.0 * (squares[0].sqrt() + squares[1].sqrt()));
        let mut uncertain = 0.0;
        for run in runs(&Self::visited(data, update, gone, &at)) {
            let [before, after] = [0, 1].map(|when| run.iter().map(|x| x.1[when]).sum::<f64>());
            let is_whole = run.len() == data.rows(&run[0].0).len();
            let place = self.places[run[0].0].filter(|_| !is_whole).map(|place| place as usize);
            let whole = place.map_or(before, |k| {
                uncertain += (after - before).powi(2);
                self.scores[k] + linear([0, 1].map(|j| &self.slopes[j].as_slice()[k * d..]))
            });
            sum += (after - before) * (2.0 * whole + after - before);
        }
        error += 2.0 * uncertain.sqrt() * bilinear + ROUNDING * self.constant;
        [sum, error]
    }
}
