//! The scores of independent rows with a linear predictor, whose remainders have bounds.

use super::clusters::{ClusterScores, ClusterSeries, Clustering};
use super::source::{large_cluster, Account, Displaced, LocalScores, Region, ScoreSource};
use crate::error::Result;
use crate::interface::{Model, RowScores, RowSlopes, SlopeSeries};
use crate::kernel::{dot, map_spans, norm, Matrix, Rows};
use crate::predictor::Design;

pub struct RowSource<'a> {
    pub model: Model<'a>,
    pub design: Design<'a>,
    slopes: &'a dyn RowSlopes,
    /// That of each row, until the sums have been made.
    pub series: Vec<SlopeSeries>,
    region: Region,
}

impl<'a> RowSource<'a> {
    pub fn new(
        model: Model<'a>,
        (design, slopes): (Design<'a>, &'a dyn RowSlopes),
        radius: f64,
    ) -> Result<Self> {
        let stored = design.stored();
        let reach = |row: usize| radius * norm(stored.rows().row(row));
        let spans = map_spans(model.rows(), |span| {
            model.control.check()?;
            Ok(span.map(|row| slopes.series(row, stored.base()[row], reach(row))).collect())
        })?;
        let series: Vec<SlopeSeries> = spans.into_iter().flat_map(Vec::into_iter).collect();
        let region = Region { radius, form: None };
        let mut source = Self { model, design, slopes, series, region };
        let cut_short = |row: usize| match source.series[row].reach {
            kept if kept < reach(row) => kept.powi(-2),
            _ => 0.0,
        };
        let form = source.gram(cut_short)?;
        source.region.form = (form.trace() != 0.0).then_some(form);
        Ok(source)
    }

    /// The sum of `weight * row' row`.
    pub fn gram(&self, weight: impl Fn(usize) -> f64) -> Result<Matrix> {
        let (weights, p): (Vec<f64>, _) =
            ((0..self.model.rows()).map(weight).collect(), self.model.dimension());
        if weights.iter().all(|&weight| weight == 0.0) {
            return Ok(Matrix::zeros(p, p));
        }
        self.design.gram(self.model.control, &weights)
    }

    pub fn length(&self, row: usize) -> f64 {
        norm(self.design.stored().rows().row(row))
    }

    /// A form that bounds the weighted sum over clusters of `(sum size |x| |x't|)^2`, by Cauchy's
    /// inequality within each.
    fn bound(&self, clustering: &Clustering, size: impl Fn(usize) -> f64) -> Result<Matrix> {
        let total = |cluster: usize| {
            let term = |&row: &usize| size(row) * self.length(row).powi(2);
            clustering.weight(cluster)
                * clustering.units.rows(&cluster).iter().map(term).sum::<f64>()
        };
        let totals: Vec<f64> = (0..clustering.units.count()).map(total).collect();
        self.gram(|row| clustering.groups.of(row).map_or(0.0, |k| totals[k] * size(row)))
    }

    /// Adds the `u` and the `b` of some `rows`, given each row's product with the direction.
    fn add_terms(&self, rows: &[usize], along: &[f64], terms: &mut [f64]) {
        let (u, b) = terms.split_at_mut(self.model.dimension());
        self.design.add_rows(rows, |row| self.series[row].slope[0], u);
        self.design.add_rows(rows, |row| self.series[row].slope[1] * along[row], b);
    }
}

impl ScoreSource for RowSource<'_> {
    fn region(&self) -> &Region {
        &self.region
    }

    fn expand(
        &mut self,
        clusterings: &[Clustering],
        directions: Rows,
    ) -> Result<Vec<Vec<ClusterSeries>>> {
        let drift = |clustering| self.bound(clustering, |row| self.series[row].steepness());
        let drifts: Vec<Matrix> = clusterings.iter().map(drift).collect::<Result<_>>()?;
        let of_target = |direction: &[f64]| {
            let along = self.design.moves(direction);
            let of_clustering = |(clustering, drift): (&Clustering, &Matrix)| {
                let terms = |cluster: usize, terms: &mut [f64]| {
                    self.add_terms(clustering.units.rows(&cluster), &along, terms)
                };
                let large = large_cluster(directions.count());
                let scores = ClusterScores::new(self.model, clustering, direction, large, &terms)?;
                let bend =
                    self.bound(clustering, |row| self.series[row].slope[2] * along[row].abs())?;
                Ok(ClusterSeries::new(scores, direction, [drift.clone(), bend]))
            };
            clusterings.iter().zip(&drifts).map(of_clustering).collect()
        };
        let all = directions.iter().map(of_target).collect();
        self.series = Vec::new();
        all
    }

    fn account_for(&self, unit: Displaced, account: Account) -> Result<()> {
        let Displaced { rows, point, solutions, .. } = unit;
        let mut scores = Vec::with_capacity(rows.len() * solutions.count());
        for &row in rows {
            let x = self.design.row(row);
            let slope = self.slopes.slope(row, self.design.stored().base()[row] + dot(&x, point));
            scores.extend(solutions.iter().map(|y| slope * dot(&x, y)));
        }
        let before = &RowScores(scores);
        account(LocalScores { rows, before, after: None, errors: &[], spill: None }).map(drop)
    }
}
