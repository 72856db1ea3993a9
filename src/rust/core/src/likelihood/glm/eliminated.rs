//! A mean with a free factor for each stratum, which is at its maximum for each value of the
//! predictor. The predictor is the logarithm of the mean without that factor.
//!
//! Under a power variance the factor has a closed form. The slopes are then the usual ones, and the
//! information is that of the gradients about their stratum's mean.

use std::borrow::Cow;

use rand_pcg::Pcg64;

use super::family::{BuiltinFamily, Response};
use super::link::Link;
use super::variance::VarianceFunction;
use super::{draw, NO_DISTRIBUTION};
use crate::error::{check_filled, check_indices, check_length, check_values, Error, Result};
use crate::interface::{
    BoxedLikelihood, Contribution, Contributions, Information, Likelihood, Part, Partition,
    Prediction, Removal, Residual, Scores, Structure, Totals, WhitenedJacobian,
};
use crate::kernel::{add_scaled, dot, Control, Matrix, Rows};
use crate::predictor::Tangent;
use crate::units::Units;

/// Responses in strata.
pub struct Eliminated<'a> {
    y: Cow<'a, [f64]>,
    weights: Cow<'a, [f64]>,
    labels: Vec<usize>,
    groups: Units,
    power: f64,
    family: BuiltinFamily,
    /// Whether each stratum has two rows and a response that is not 0.
    informs: Vec<bool>,
}

/// One row that remains, at its stratum's best factor.
struct Member {
    row: usize,
    weight: f64,
    response: Response,
    totals: Totals,
}

impl Member {
    fn slope(&self) -> f64 {
        self.weight * self.response.slope()
    }

    fn information(&self, kind: Information) -> f64 {
        self.weight
            * match kind {
                Information::Expected => self.response.expected(),
                Information::Observed => self.response.observed(),
            }
    }
}

impl<'a> Eliminated<'a> {
    /// `labels` gives each row's stratum. The variance is this `power` of the mean.
    pub fn new(labels: Vec<usize>, y: &'a [f64], weights: &'a [f64], power: f64) -> Result<Self> {
        let (n, (low, high)) = (y.len(), VarianceFunction::Power(power).range());
        check_filled("the response", n)?;
        check_values("the response", y, n, |y| low <= y && y <= high)?;
        check_values("the weights", weights, n, |weight| weight >= 0.0)?;
        check_length("the strata", labels.len(), n)?;
        check_indices("the strata", &labels, n)?;
        Ok(Self::unchecked(labels, y.into(), weights.into(), power))
    }

    fn unchecked(
        labels: Vec<usize>,
        y: Cow<'a, [f64]>,
        weights: Cow<'a, [f64]>,
        power: f64,
    ) -> Self {
        let groups = Units::from_labels(&labels);
        let informs = |stratum: usize| {
            let present = || groups.group(stratum).iter().filter(|&&row| weights[row] > 0.0);
            present().count() > 1 && present().any(|&row| y[row] != 0.0)
        };
        let informs = (0..groups.count()).map(informs).collect();
        let family = BuiltinFamily::new(Link::Log, VarianceFunction::Power(power));
        Self { y, weights, labels, groups, power, family, informs }
    }

    fn observing(&self, y: Vec<f64>) -> BoxedLikelihood<'_> {
        let weights = Cow::Borrowed(&*self.weights);
        Box::new(Eliminated::unchecked(self.labels.clone(), y.into(), weights, self.power))
    }

    fn remaining<'s>(
        &'s self,
        stratum: usize,
        removal: Removal<'s>,
    ) -> impl Iterator<Item = (usize, f64)> + 's {
        let weigh = move |&row: &usize| (row, self.weights[row] * removal.factor(row));
        self.groups.group(stratum).iter().map(weigh).filter(|&(_, weight)| weight > 0.0)
    }

    /// The logarithm of a stratum's best factor. NaN if it has no rows, or no positive mean.
    fn log_factor(&self, stratum: usize, removal: Removal, eta: impl Fn(usize) -> f64) -> f64 {
        let remaining = || self.remaining(stratum, removal);
        let centre = remaining().map(|(row, _)| eta(row)).fold(f64::MIN, f64::max);
        let (mut observed, mut expected) = (0.0, 0.0);
        for (row, weight) in remaining() {
            let relative = eta(row) - centre;
            let tilt = if self.power == 1.0 { 1.0 } else { ((1.0 - self.power) * relative).exp() };
            observed += weight * tilt * self.y[row];
            expected += weight * tilt * relative.exp();
        }
        (observed / expected).ln() - centre
    }

    /// Fills `members` with those of a stratum, which has none if its factor is 0.
    fn solve(&self, stratum: usize, removal: Removal, eta: &[f64], members: &mut Vec<Member>) {
        let shift = self.log_factor(stratum, removal, |row| eta[row]);
        let member = |(row, weight): (usize, f64)| {
            let (y, eta) = (self.y[row], eta[row] + shift);
            let response = self.family.response(y, eta);
            let deviance = self.family.deviance(y, eta, &response);
            let totals = Totals { deviance, chisq: response.chisq() }.times(weight);
            Member { row, weight, response, totals }
        };
        members.clear();
        if shift != f64::NEG_INFINITY {
            members.extend(self.remaining(stratum, removal).map(member));
        }
    }

    /// The gradients of `members` less their mean, which is weighted by this `kind` of information.
    fn centred(members: &[Member], gradient: Rows, kind: Information) -> Vec<f64> {
        let total: f64 = members.iter().map(|member| member.information(kind)).sum();
        let mut mean = vec![0.0; gradient.width()];
        for member in members {
            add_scaled(&mut mean, member.information(kind) / total, gradient.row(member.row));
        }
        let rows = members.iter().flat_map(|member| gradient.row(member.row).iter().zip(&mean));
        rows.map(|(x, mean)| x - mean).collect()
    }

    /// Each row's slope and information, and its centred gradient. All are 0 if it is not a member.
    fn centre_all(&self, at: Tangent, removal: Removal, kind: Information) -> Centred {
        let (n, p, mut members) = (at.eta.len(), at.gradient.width(), Vec::new());
        let mut all =
            Centred { slopes: vec![0.0; n], weights: vec![0.0; n], rows: vec![0.0; n * p] };
        for stratum in (0..self.groups.count()).filter(|&stratum| self.informs[stratum]) {
            self.solve(stratum, removal, at.eta, &mut members);
            let centred = Self::centred(&members, at.gradient, kind);
            for (member, values) in members.iter().zip(centred.chunks_exact(p)) {
                all.slopes[member.row] = member.slope();
                all.weights[member.row] = member.information(kind);
                all.rows[member.row * p..][..p].copy_from_slice(values);
            }
        }
        all
    }

    fn fitted(&self, eta: &[f64]) -> Vec<f64> {
        let shift = |stratum| self.log_factor(stratum, Removal::default(), |row| eta[row]);
        let shifts: Vec<f64> = (0..self.groups.count()).map(shift).collect();
        eta.iter().zip(&self.labels).map(|(eta, &stratum)| (eta + shifts[stratum]).exp()).collect()
    }

    /// The sorted `rows`, stratum by stratum.
    fn by_stratum(&self, rows: &[usize]) -> Vec<(usize, Vec<usize>)> {
        Units::split_by(rows.iter().copied(), &self.labels)
    }
}

struct Centred {
    slopes: Vec<f64>,
    weights: Vec<f64>,
    rows: Vec<f64>,
}

impl Centred {
    fn rows(&self) -> Rows<'_> {
        Rows::new(&self.rows, self.rows.len() / self.slopes.len())
    }
}

impl Scores for Centred {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        rows.iter().for_each(|&row| add_scaled(score, self.slopes[row], self.rows().row(row)));
        Ok(())
    }
}

struct StratumContributions<'a> {
    model: &'a Eliminated<'a>,
    at: Tangent<'a>,
    fitted: Vec<f64>,
    centred: Centred,
    /// The information for the factor of each stratum.
    sizes: Vec<f64>,
}

impl<'a> StratumContributions<'a> {
    fn new(model: &'a Eliminated<'a>, at: Tangent<'a>) -> Self {
        let centred = model.centre_all(at, Removal::default(), Information::Expected);
        let mut sizes = vec![0.0; model.groups.count()];
        model.labels.iter().zip(&centred.weights).for_each(|(&stratum, x)| sizes[stratum] += x);
        Self { model, at, fitted: model.fitted(at.eta), centred, sizes }
    }

    fn totals(&self, row: usize) -> Totals {
        let (model, eta) = (self.model, self.fitted[row].ln());
        let response = model.family.response(model.y[row], eta);
        let deviance = model.family.deviance(model.y[row], eta, &response);
        Totals { deviance, chisq: response.chisq() }.times(model.weights[row])
    }

    /// The scoring step of the model that has the factors as parameters, with those solved for.
    fn add_rows(&self, stratum: usize, gone: &[usize], sum: &mut Contribution) {
        let Centred { slopes, weights, .. } = &self.centred;
        let (mut pull, mut slope) = (vec![0.0; self.at.gradient.width()], 0.0);
        for &row in gone {
            sum.add_row(self.centred.rows().row(row), weights[row], slopes[row]);
            add_scaled(&mut pull, weights[row], self.centred.rows().row(row));
            slope += slopes[row];
            sum.totals += self.totals(row);
        }
        let left: f64 =
            self.model.remaining(stratum, Removal::of(gone)).map(|(row, _)| weights[row]).sum();
        if left > 0.0 {
            sum.add_row(&pull, left.recip(), slope / left);
            sum.eliminated += slope * slope / left;
            sum.approximate = true;
        }
    }

    /// The stratum's own score and observed information, less those of what remains of it.
    fn add_difference(&self, stratum: usize, gone: &[usize], sum: &mut Contribution) {
        let (kind, mut members, first) = (Information::Observed, Vec::new(), sum.slopes.len());
        for (sign, removal) in [(1.0, Removal::default()), (-1.0, Removal::of(gone))] {
            self.model.solve(stratum, removal, self.at.eta, &mut members);
            let centred = Eliminated::centred(&members, self.at.gradient, kind);
            let centred = Rows::new(&centred, self.at.gradient.width());
            *sum.dense_mut() += centred.gram(|k| sign * members[k].information(kind));
            for (member, values) in members.iter().zip(centred.iter()) {
                add_scaled(&mut sum.score, sign * member.slope(), values);
                sum.totals += member.totals.times(sign);
                match sum.slopes[first..].binary_search_by_key(&member.row, |&(row, _)| row) {
                    Ok(place) => sum.slopes[first + place].1 += sign * member.slope(),
                    Err(_) => sum.slopes.push((member.row, sign * member.slope())),
                }
            }
        }
    }
}

impl Contributions for StratumContributions<'_> {
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        if let Some(&first) = rows.first() {
            sum.residual = self.residual(first);
        }
        let counted: Vec<usize> =
            rows.iter().copied().filter(|&row| self.model.counts(row)).collect();
        for (stratum, gone) in self.model.by_stratum(&counted) {
            sum.df += gone.len();
            match kind {
                Information::Expected => self.add_rows(stratum, &gone, sum),
                Information::Observed => self.add_difference(stratum, &gone, sum),
            }
        }
        Ok(())
    }

    fn residual(&self, row: usize) -> Residual {
        let fitted = self.fitted[row];
        if !self.model.counts(row) {
            return Residual { fitted, ..Residual::default() };
        }
        let (totals, own) = (self.totals(row), self.centred.rows().row(row));
        let [pearson, deviance] = [totals.chisq, totals.deviance]
            .map(|square| square.max(0.0).sqrt().copysign(self.centred.slopes[row]));
        // In whitened coordinates this is the leverage with the factors as parameters.
        let spread = self.sizes[self.model.labels[row]].recip() + dot(own, own);
        Residual { fitted, pearson, deviance, leverage: Some(self.centred.weights[row] * spread) }
    }
}

impl WhitenedJacobian for StratumContributions<'_> {
    fn row(&self, row: usize, out: &mut [f64]) -> f64 {
        let root = self.centred.weights[row].sqrt();
        out.fill(0.0);
        add_scaled(out, root, self.centred.rows().row(row));
        if root > 0.0 {
            self.centred.slopes[row] / root
        } else {
            0.0
        }
    }

    /// The factor of a whole stratum takes one degree of freedom.
    fn df(&self, rows: &[usize]) -> usize {
        let counted: Vec<usize> =
            rows.iter().copied().filter(|&row| self.model.counts(row)).collect();
        let free = |(stratum, some): (usize, Vec<usize>)| {
            some.len().min(self.model.remaining(stratum, Removal::default()).count() - 1)
        };
        self.model.by_stratum(&counted).into_iter().map(free).sum()
    }
}

impl Likelihood for Eliminated<'_> {
    fn rows(&self) -> usize {
        self.y.len()
    }

    fn structure(&self) -> Structure {
        Structure {
            canonical: self.power == 1.0,
            exact_contributions: true,
            ..Structure::of_rows(self.rows())
        }
    }

    fn counts(&self, row: usize) -> bool {
        self.weights[row] > 0.0 && self.informs[self.labels[row]]
    }

    fn baseline_groups(&self) -> Option<&[usize]> {
        Some(&self.labels)
    }

    fn evaluate(&self, _: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        let (mut totals, mut members) = (Totals::default(), Vec::new());
        for stratum in 0..self.groups.count() {
            self.solve(stratum, removal, values, &mut members);
            self.groups.group(stratum).iter().for_each(|&row| values[row] = 0.0);
            for member in &members {
                totals += member.totals;
                values[member.row] = if self.informs[stratum] { member.slope() } else { 0.0 };
            }
        }
        Ok(totals)
    }

    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix> {
        let centred = self.centre_all(at, removal, kind);
        centred.rows().parallel_gram(control, |row| centred.weights[row])
    }

    fn contributions<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn Contributions + 's>> {
        Ok(Box::new(StratumContributions::new(self, at)))
    }

    fn jacobian<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn WhitenedJacobian + 's>> {
        Ok(Box::new(StratumContributions::new(self, at)))
    }

    fn scores<'s>(&'s self, at: Tangent<'s>, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        Ok(Box::new(self.centre_all(at, removal, Information::Expected)))
    }

    /// The factor is that of the rest of the stratum.
    fn predict(&self, eta: &dyn Fn(usize) -> f64, rows: &[usize]) -> Result<Vec<Prediction>> {
        let mut found = Vec::with_capacity(rows.len());
        for (stratum, gone) in self.by_stratum(rows) {
            let shift = self.log_factor(stratum, Removal::of(&gone), eta);
            found.extend(gone.into_iter().map(|row| {
                let (observed, link) = (self.y[row], eta(row) + shift);
                let deviance = match self.weights[row] {
                    _ if observed == 0.0 && link == f64::NEG_INFINITY => 0.0,
                    0.0 => 0.0,
                    weight => {
                        let response = self.family.response(observed, link);
                        weight * self.family.deviance(observed, link, &response)
                    }
                };
                (row, Prediction { observed, fitted: link.exp(), fingerprint: link, deviance })
            }));
        }
        found.sort_by_key(|&(row, _)| row);
        Ok(found.into_iter().map(|(_, prediction)| prediction).collect())
    }

    fn part(&self, rows: &[usize], most: usize) -> Option<Part<'_>> {
        let touched: Vec<usize> = self.by_stratum(rows).into_iter().map(|(k, _)| k).collect();
        let mut rows: Vec<usize> =
            touched.iter().flat_map(|&stratum| self.groups.group(stratum)).copied().collect();
        if rows.len() > most {
            return None;
        }
        rows.sort_unstable();
        let pick = |values: &[f64]| rows.iter().map(|&row| values[row]).collect();
        let label = |&row: &usize| touched.partition_point(|&stratum| stratum < self.labels[row]);
        let labels = rows.iter().map(label).collect();
        let part = Eliminated::unchecked(labels, pick(&self.y), pick(&self.weights), self.power);
        Some(Part { rows, likelihood: Box::new(part) })
    }

    fn partition(&self) -> Option<Partition<'_>> {
        Some(Partition::Groups { labels: &self.labels, groups: &self.groups })
    }

    fn without(&self, rows: &[usize]) -> Result<Option<BoxedLikelihood<'_>>> {
        let mut weights = self.weights.to_vec();
        rows.iter().for_each(|&row| weights[row] = 0.0);
        let (labels, y) = (self.labels.clone(), Cow::Borrowed(&*self.y));
        Ok(Some(Box::new(Eliminated::unchecked(labels, y, weights.into(), self.power))))
    }

    fn expectation(&self, eta: &[f64]) -> Result<Option<BoxedLikelihood<'_>>> {
        Ok(Some(self.observing(self.fitted(eta))))
    }

    fn simulate(
        &self,
        eta: &[f64],
        dispersion: f64,
        rng: &mut Pcg64,
    ) -> Result<BoxedLikelihood<'_>> {
        let draw_row = |(row, mean): (usize, f64)| match self.weights[row] {
            weight if weight == 0.0 || mean == 0.0 => Some(self.y[row]),
            weight => {
                draw::draw(VarianceFunction::Power(self.power), mean, weight, dispersion, rng)
            }
        };
        let y: Option<Vec<f64>> = self.fitted(eta).into_iter().enumerate().map(draw_row).collect();
        Ok(self.observing(y.ok_or(Error::Undefined(NO_DISTRIBUTION))?))
    }
}
