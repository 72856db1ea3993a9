//! Generalized estimating equations, with the moment equations of Yan and Fine (2004) for the
//! dispersion and the working correlation, weighted as in geepack.
//!
//! After a few single numbers, the sums are the score, and the triangles of the information and of
//! the clusters' squared scores.

use std::collections::BTreeMap;

use super::rows::{RowSubset, SortedRows};
use super::{
    ClusterModel, ClusterSums, EquationValues, Estimate, Extent, Outcomes, Report, Unknowns,
};
use crate::effects::tree::by_cluster;
use crate::error::{check_finite, check_indices, check_length, Result};
use crate::interface::BoxedLikelihood;
use crate::kernel::cone::Cone;
use crate::kernel::triangle::{add_square, triangle_size, unpack};
use crate::kernel::{accurate_sums, add_scaled, Control, Vector, Work};
use crate::likelihood::glm::BuiltinFamily;

/// The positions of the sums of: clusters, weights, squared residuals, and over pairs of rows, of
/// the correlation's derivative times the residuals' product and times the correlation.
const CLUSTERS: usize = 0;
const WEIGHTS: usize = 1;
const SQUARES: usize = 2;
const PRODUCTS: usize = 3;
const EXPECTED: usize = 4;
const SCORE: usize = 5;
/// The work for a row in one pass.
const ROW: Work = Work(600.0);

/// The times of the rows, for a correlation that decays.
#[derive(Debug, Clone)]
pub enum Waves {
    /// The rows that remain in a cluster are consecutive.
    InOrder,
    /// These.
    Fixed(Vec<usize>),
    /// The ranks of these among those that remain in any cluster.
    Ranked(Vec<usize>),
}

/// The working correlation of two rows in a cluster.
#[derive(Debug, Clone)]
pub enum Correlation {
    /// None.
    Independent,
    /// This number.
    Exchangeable(f64),
    /// This number to the power of the time between them.
    Autoregressive(f64, Waves),
}

/// The model.
pub struct Gee<'a> {
    outcomes: Outcomes<'a>,
    family: BuiltinFamily,
    clusters: Vec<usize>,
    correlation: Correlation,
    robust: bool,
}

impl<'a> Gee<'a> {
    /// Its refits report the sandwich if it is `robust`, and otherwise the inverse information.
    pub fn new(
        outcomes: Outcomes<'a>,
        family: BuiltinFamily,
        clusters: Vec<usize>,
        correlation: Correlation,
        robust: bool,
    ) -> Result<Self> {
        outcomes.independent(family)?;
        check_length("the clusters", clusters.len(), outcomes.y.len())?;
        let found = Self { outcomes, family, clusters, correlation, robust };
        check_finite("the correlation", &found.parameters(), found.parameters().len())?;
        if let Some(waves) = found.waves() {
            check_length("the waves", waves.len(), outcomes.y.len())?;
            check_indices("the waves", waves, i32::MAX as usize)?;
        }
        Ok(found)
    }

    fn waves(&self) -> Option<&[usize]> {
        match &self.correlation {
            Correlation::Autoregressive(_, Waves::Fixed(waves) | Waves::Ranked(waves)) => {
                Some(waves)
            }
            _ => None,
        }
    }
}

fn tally(values: impl Iterator<Item = usize>) -> BTreeMap<usize, usize> {
    let mut counts = BTreeMap::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts
}

impl ClusterModel for Gee<'_> {
    fn rows(&self) -> usize {
        self.clusters.len()
    }

    fn parameters(&self) -> Vec<f64> {
        match self.correlation {
            Correlation::Independent => Vec::new(),
            Correlation::Exchangeable(alpha) | Correlation::Autoregressive(alpha, _) => vec![alpha],
        }
    }

    fn pass(&self) -> Work {
        ROW * self.rows() as f64
    }

    fn independent(&self) -> Result<Option<BoxedLikelihood<'_>>> {
        self.outcomes.independent(self.family).map(Some)
    }

    fn has_limit(&self) -> bool {
        matches!(self.correlation, Correlation::Independent)
    }

    fn sums(
        &self,
        control: &Control,
        subset: RowSubset,
        start: &Estimate,
    ) -> Result<Box<dyn ClusterSums>> {
        let mut rows = subset.rows.to_vec();
        rows.sort_by_key(|&row| (self.clusters[row], self.waves().map(|waves| waves[row])));
        let mut data = SortedRows::new(control, subset, &rows, self.outcomes, &start.point)?;
        let chisq =
            |k: usize| data.weights[k] * self.family.response(data.y[k], data.base[k]).chisq();
        let dispersion = (0..rows.len()).map(chisq).sum::<f64>() / rows.len() as f64;
        let (reach, p) = (data.standardize(&self.family, dispersion), subset.basis.ncols());
        let is_first = |&k: &usize| k == 0 || self.clusters[rows[k]] != self.clusters[rows[k - 1]];
        let starts: Vec<usize> = (0..rows.len()).filter(is_first).chain([rows.len()]).collect();
        let mut times: Option<Vec<usize>> =
            self.waves().map(|waves| rows.iter().map(|&row| waves[row]).collect());
        let mut wave_sizes = Vec::new();
        if let (Correlation::Autoregressive(_, Waves::Ranked(_)), Some(times)) =
            (&self.correlation, &mut times)
        {
            let present: Vec<usize>;
            (present, wave_sizes) = tally(times.iter().copied()).into_iter().unzip();
            times.iter_mut().for_each(|time| *time = present.partition_point(|x| x < time));
        }
        let start: Vector = [vec![0.0; p], start.parameters.clone()].concat().into();
        let cone = Cone { free: start.len(), blocks: Vec::new() };
        let decays = matches!(self.correlation, Correlation::Autoregressive(..));
        let pairs = |span: &[usize]| {
            let weights = &data.weights[span[0]..span[1]];
            match decays {
                true => weights.windows(2).map(|pair| pair[0] * pair[1]).sum(),
                false => 0.5 * weights.iter().sum::<f64>().powi(2),
            }
        };
        let pairs = starts.windows(2).map(pairs).sum::<f64>() / (starts.len() - 1) as f64;
        Ok(Box::new(GeeSums {
            unknowns: Unknowns { cone, start, has_criterion: false, reach },
            scales: (2.0 / dispersion, 2.0 / pairs),
            family: self.family,
            robust: self.robust,
            data,
            starts,
            decays,
            times,
            wave_sizes,
        }))
    }
}

struct GeeSums {
    data: SortedRows,
    family: BuiltinFamily,
    unknowns: Unknowns,
    /// What puts the equations of the coefficients, and of the correlation, on a deviance's scale.
    scales: (f64, f64),
    /// The first position of each cluster, and then their end.
    starts: Vec<usize>,
    decays: bool,
    times: Option<Vec<usize>>,
    /// The number of rows at each time, if the times are ranks.
    wave_sizes: Vec<usize>,
    robust: bool,
}

/// A row that remains, with its residual and its row of the Jacobian scaled by its weight.
#[derive(Clone, Copy)]
struct ScaledRow {
    position: usize,
    weight: f64,
    residual: f64,
    slope: f64,
}

/// The storage for one cluster at a time.
struct Accumulator<'a> {
    model: &'a GeeSums,
    coefficients: &'a [f64],
    alpha: f64,
    rows: Vec<ScaledRow>,
    score: Vec<f64>,
    direction: Vec<f64>,
}

impl Accumulator<'_> {
    /// Adds to the `direction` a multiple of a row of the Jacobian.
    fn add_direction(&mut self, row: ScaledRow, factor: f64) {
        let x = self.model.data.design().row(row.position);
        add_scaled(&mut self.direction, factor * row.slope, x);
    }

    /// Adds the contrast in `direction`, which has this `residual` and `precision`, and empties it.
    fn add_contrast(&mut self, residual: f64, precision: f64, information: &mut [f64]) {
        add_scaled(&mut self.score, precision * residual, &self.direction);
        if !information.is_empty() {
            add_square(information, precision, &self.direction);
        }
        self.direction.fill(0.0);
    }

    /// Each row less its prediction from the one before. Returns the two sums over pairs.
    fn autoregressive(&mut self, sign: f64, information: &mut [f64]) -> (f64, f64) {
        // Over the earlier rows: the weighted residuals times the correlation and its derivative,
        // and the weights times its square and times its product with its derivative.
        let ([mut r, mut dr, mut w, mut dw], mut pairs) = ([0.0; 4], (0.0, 0.0));
        for k in 0..self.rows.len() {
            let (row, before) = (self.rows[k], self.rows[k.saturating_sub(1)]);
            let times = self.model.times.as_ref();
            let gap = times.map_or(1, |times| times[row.position] - times[before.position]) as i32;
            let (rho, slope) = match k {
                0 => (0.0, 0.0),
                _ => (self.alpha.powi(gap), f64::from(gap) * self.alpha.powi(gap - 1)),
            };
            (r, dr, w, dw) =
                (rho * r, rho * dr + slope * r, rho * rho * w, rho * (rho * dw + slope * w));
            let weighted = row.weight.sqrt() * row.residual;
            pairs = (pairs.0 + weighted * dr, pairs.1 + row.weight * dw);
            (r, w) = (r + weighted, w + row.weight);
            self.add_direction(row, 1.0);
            self.add_direction(before, -rho);
            self.add_contrast(
                row.residual - rho * before.residual,
                sign / (1.0 - rho * rho),
                information,
            );
        }
        pairs
    }

    /// Each row, less a share of their sum. Returns the two sums over pairs.
    fn exchangeable(&mut self, sign: f64, information: &mut [f64]) -> (f64, f64) {
        let ([mut r, mut w, mut total], mut pairs) = ([0.0; 3], (0.0, 0.0));
        let (count, precision) = (self.rows.len(), sign / (1.0 - self.alpha));
        for k in 0..count {
            let row = self.rows[k];
            let weighted = row.weight.sqrt() * row.residual;
            pairs = (pairs.0 + weighted * r, pairs.1 + row.weight * w * self.alpha);
            (r, w, total) = (r + weighted, w + row.weight, total + row.residual);
            self.add_direction(row, 1.0);
            self.add_contrast(row.residual, precision, information);
        }
        (0..count).for_each(|k| self.add_direction(self.rows[k], 1.0));
        let share = self.alpha / (1.0 + (count as f64 - 1.0) * self.alpha);
        self.add_contrast(total, -share * precision, information);
        pairs
    }

    /// Adds `sign` times the sums of a cluster without the rows that are `gone`.
    fn add(&mut self, cluster: usize, gone: &[usize], sign: f64, sums: &mut [f64]) {
        let (model, p) = (self.model, self.score.len());
        self.rows.clear();
        let span = model.starts[cluster]..model.starts[cluster + 1];
        for position in span.filter(|k| gone.binary_search(k).is_err()) {
            let (eta, weight) =
                (model.data.predictor(position, self.coefficients), model.data.weights[position]);
            let at = model.family.response(model.data.y[position], eta);
            let is_valid = model.family.allows(eta);
            let root = if is_valid { (weight / at.variance.max(1e-300)).sqrt() } else { f64::NAN };
            let (residual, slope) = (root * at.residual, root * at.mean.slope);
            sums[WEIGHTS] += sign * weight;
            sums[SQUARES] += sign * residual * residual;
            self.rows.push(ScaledRow { position, weight, residual, slope });
        }
        let (sums, triangles) = sums.split_at_mut(SCORE + p);
        let (information, squares) = triangles.split_at_mut(triangles.len() / 2);
        self.score.fill(0.0);
        let (products, expected) = match model.decays {
            true => self.autoregressive(sign, information),
            false => self.exchangeable(sign, information),
        };
        sums[CLUSTERS] += if self.rows.is_empty() { 0.0 } else { sign };
        sums[PRODUCTS] += sign * products;
        sums[EXPECTED] += sign * expected;
        add_scaled(&mut sums[SCORE..], 1.0, &self.score);
        if !squares.is_empty() {
            add_square(squares, sign, &self.score);
        }
    }
}

impl GeeSums {
    fn accumulator<'a>(&'a self, unknowns: &'a [f64]) -> Accumulator<'a> {
        let (coefficients, rest) = unknowns.split_at(self.data.map.ncols());
        let (alpha, score) = (rest.first().copied().unwrap_or(0.0), vec![0.0; coefficients.len()]);
        Accumulator {
            model: self,
            coefficients,
            alpha,
            rows: vec![],
            direction: score.clone(),
            score,
        }
    }
}

impl ClusterSums for GeeSums {
    fn data(&self) -> &SortedRows {
        &self.data
    }

    fn unknowns(&self) -> &Unknowns {
        &self.unknowns
    }

    fn width(&self, extent: Extent) -> usize {
        let p = self.data.map.ncols();
        SCORE + p + if extent == Extent::Covariance { 2 * triangle_size(p) } else { 0 }
    }

    fn total(&self, unknowns: &[f64], extent: Extent) -> Vec<f64> {
        let mut accumulator = self.accumulator(unknowns);
        accurate_sums(self.starts.len() - 1, self.width(extent), |cluster, sums| {
            accumulator.add(cluster, &[], 1.0, sums)
        })
    }

    fn can_lose(&self, positions: &[usize]) -> bool {
        let gone = self.times.iter().flat_map(|times| positions.iter().map(|&k| times[k]));
        tally(gone).into_iter().all(|(time, count)| self.wave_sizes.get(time) != Some(&count))
    }

    fn subtract(&self, unknowns: &[f64], _: Extent, positions: &[usize], sums: &mut [f64]) {
        let mut accumulator = self.accumulator(unknowns);
        let cluster_at = |k: usize| self.starts.partition_point(|&start| start <= k) - 1;
        for (cluster, gone) in by_cluster(positions, cluster_at) {
            accumulator.add(cluster, &[], -1.0, sums);
            accumulator.add(cluster, gone, 1.0, sums);
        }
    }

    fn equations(&self, sums: &[f64]) -> Option<EquationValues> {
        let (p, dispersion) = (self.data.map.ncols(), sums[SQUARES] / sums[WEIGHTS]);
        let gradient = Vector::from_fn(self.unknowns.start.len(), |j, _| match j < p {
            true => -self.scales.0 * sums[SCORE + j],
            false => self.scales.1 * (sums[EXPECTED] - sums[PRODUCTS] / dispersion),
        });
        Some(EquationValues { criterion: f64::NAN, gradient, size: sums[SQUARES] })
    }

    fn report(&self, unknowns: &[f64], extent: Extent, sums: &[f64]) -> Option<Report> {
        let (p, dispersion) = (self.data.map.ncols(), sums[SQUARES] / sums[WEIGHTS]);
        let covariance = || {
            let (information, squares) = sums[SCORE + p..].split_at(triangle_size(p));
            let inverse = unpack(information, p).try_inverse()?;
            match self.robust {
                // One cluster's score is the whole score, which is 0.
                true => (sums[CLUSTERS] > 1.5).then(|| &inverse * unpack(squares, p) * &inverse),
                false => Some(inverse * dispersion),
            }
        };
        let parameters = unknowns[p..].to_vec();
        Some(Report {
            components: [&parameters[..], &[dispersion]].concat(),
            estimate: Estimate { point: self.data.point(&unknowns[..p]), parameters },
            covariance: (extent == Extent::Covariance).then(covariance).flatten(),
            df: f64::INFINITY,
        })
    }
}
