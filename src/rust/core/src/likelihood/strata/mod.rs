//! The conditional likelihood of matched sets and strata. The predictor is the log relative risk.

mod contributions;
mod drift;
mod recursion;
mod scores;
mod separation;
mod series;
mod stratum;
mod sweep;

use std::borrow::Cow;

use rand_pcg::Pcg64;

use self::contributions::StrataContributions;
use self::recursion::ConditionalBernoulli;
use self::scores::StrataScores;
use self::series::SetTerms;
use self::stratum::Stratum;
use crate::error::{check_filled, check_indices, check_length, check_values, Error, Result};
use crate::interface::{
    slopes_at, BatchEvaluation, BoundedDrift, BoxedLikelihood, Contributions, Information,
    Likelihood, Part, Prediction, Removal, Scores, Separable, Structure, Summands, Totals,
    WhitenedJacobian,
};
use crate::kernel::{map_spans, Control, Matrix, Work};
use crate::predictor::{Shape, Tangent};
use crate::units::Units;

const SEVERAL_CASES: &str = "in a stratum with several cases the responses of different people \
    are tied together, so no person has a row of the hat matrix to themselves";
const NO_DISTRIBUTION: &str = "a weighted or approximate conditional likelihood is not the \
    distribution of any data, so there is nothing to draw from";

/// Why a model does not have [`Scheme::Multinomial`].
pub const ONE_CASE_ONLY: &str = "the multinomial scheme is only for matched sets with one case";
/// The work of one cell of the recursion.
const CELL: Work = Work(5.0);

/// How several events in one risk set are handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ties {
    /// Conditioning on their number.
    Exact,
    /// Efron's approximation.
    Efron,
    /// Breslow's approximation.
    Breslow,
}

impl Ties {
    /// The fraction of the tied events' risk that has left the risk set before event `k`.
    pub(crate) fn fraction(self, k: usize, events: usize) -> f64 {
        if self == Self::Efron {
            k as f64 / events as f64
        } else {
            0.0
        }
    }

    /// Whether a stratum says anything. The approximations compare cases even with each other.
    fn informs(self, cases: usize, people: usize) -> bool {
        cases > 0 && people > 1 && (cases < people || self != Self::Exact)
    }
}

/// The sampling scheme that gives sets with one case their whitened rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    /// Independent Poisson counts.
    Poisson {
        /// Whether a deleted control's residual is divided by `1 - P`.
        adjust: bool,
    },
    /// One multinomial draw for each set.
    Multinomial,
}

/// People in strata, each a case or a control.
#[derive(Clone)]
pub struct Strata<'a> {
    labels: Vec<usize>,
    groups: Units,
    case: Vec<bool>,
    weights: Option<Cow<'a, [f64]>>,
    ties: Ties,
    scheme: Scheme,
    counts: Vec<bool>,
    one_case: bool,
    pass: Work,
    /// The most cells in the recursion of one stratum.
    cells: usize,
    /// Subtracted from the responses, to turn them into fitted values.
    response_shift: Option<Vec<f64>>,
}

impl<'a> Strata<'a> {
    /// Under [`Ties::Exact`] the positive weights must be equal within a stratum.
    pub fn new(
        labels: Vec<usize>,
        case: &[f64],
        weights: Option<&'a [f64]>,
        ties: Ties,
        scheme: Scheme,
    ) -> Result<Self> {
        let n = case.len();
        check_filled("the response", n)?;
        check_values("the response", case, n, |y| y == 0.0 || y == 1.0)?;
        check_length("the strata", labels.len(), n)?;
        check_indices("the strata", &labels, n)?;
        if let Some(weights) = weights {
            check_values("the weights", weights, n, |weight| weight >= 0.0)?;
        }
        Self::tallied(
            labels,
            case.iter().map(|&y| y == 1.0).collect(),
            weights.map(Cow::Borrowed),
            ties,
            scheme,
        )
    }

    fn tallied(
        labels: Vec<usize>,
        case: Vec<bool>,
        weights: Option<Cow<'a, [f64]>>,
        ties: Ties,
        scheme: Scheme,
    ) -> Result<Self> {
        let (n, groups) = (case.len(), Units::from_labels(&labels));
        let counts = vec![false; n];
        let mut strata = Self {
            labels,
            groups,
            case,
            weights,
            ties,
            scheme,
            counts,
            one_case: true,
            pass: Work::visits(n as f64),
            cells: 0,
            response_shift: None,
        };
        for index in 0..strata.groups.count() {
            let members: Vec<usize> = strata
                .groups
                .rows(&index)
                .iter()
                .copied()
                .filter(|&row| strata.weight(row) > 0.0)
                .collect();
            let uneven =
                members.iter().find(|&&row| strata.weight(row) != strata.weight(members[0]));
            if let (Some(&index), Ties::Exact) = (uneven, ties) {
                return Err(Error::Value {
                    what: "the weights, which must be equal within a set",
                    index,
                });
            }
            let cases = members.iter().filter(|&&row| strata.case[row]).count();
            if ties.informs(cases, members.len()) {
                strata.one_case &= cases == 1;
                let cells = members.len() * if ties == Ties::Exact { cases } else { 1 };
                strata.pass += CELL * cells as f64;
                strata.cells = strata.cells.max(cells);
                members.iter().for_each(|&row| strata.counts[row] = true);
            }
        }
        if scheme == Scheme::Multinomial && !strata.one_case {
            return Err(Error::Undefined(ONE_CASE_ONLY));
        }
        Ok(strata)
    }

    fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// Those of the sorted `rows` that count, stratum by stratum.
    fn by_stratum(&self, rows: &[usize]) -> Vec<(usize, Vec<usize>)> {
        Units::split_by(rows.iter().copied().filter(|&row| self.counts[row]), &self.labels)
    }

    /// The weighted versions of a stratum that stand for it under `removal`.
    ///
    /// A person has no weight of their own in a conditional likelihood, so keeping part of one
    /// blends the strata with and without them.
    fn versions<'r>(
        &self,
        index: usize,
        removal: Removal<'r>,
    ) -> impl Iterator<Item = (f64, &'r [usize])> {
        let touched = self.groups.rows(&index).iter().any(|&row| removal.factor(row) != 1.0);
        let keep = if touched { removal.keep } else { 1.0 };
        [(keep, &[][..]), (1.0 - keep, removal.rows)]
            .into_iter()
            .filter(|(fraction, _)| *fraction != 0.0)
    }
}

impl Likelihood for Strata<'_> {
    fn rows(&self) -> usize {
        self.case.len()
    }

    fn structure(&self) -> Structure {
        Structure {
            canonical: true,
            exact_contributions: true,
            pass: self.pass,
            ..Structure::of_rows(self.rows())
        }
    }

    fn counts(&self, row: usize) -> bool {
        self.counts[row]
    }

    fn baseline_groups(&self) -> Option<&[usize]> {
        Some(&self.labels)
    }

    fn evaluate(&self, _: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        let (mut totals, mut stratum) = (Totals::default(), Stratum::default());
        let mut slopes = Vec::new();
        for index in 0..self.groups.count() {
            slopes.clear();
            for (fraction, left_out) in self.versions(index, removal) {
                stratum.solve(self, index, left_out, |row| values[row]);
                totals += stratum.totals.times(fraction);
                slopes.extend(
                    stratum
                        .members
                        .iter()
                        .zip(&stratum.slopes)
                        .map(|(&row, slope)| (row, fraction * slope)),
                );
            }
            self.groups.rows(&index).iter().for_each(|&row| values[row] = 0.0);
            slopes.iter().for_each(|&(row, slope)| values[row] += slope);
        }
        Ok(totals)
    }

    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        _: Information,
    ) -> Result<Matrix> {
        let parts = map_spans(self.groups.count(), |span| {
            let (mut sum, mut stratum) =
                (Matrix::zeros(at.gradient.width(), at.gradient.width()), Stratum::default());
            for index in span {
                control.check()?;
                for (fraction, left_out) in self.versions(index, removal) {
                    stratum.solve(self, index, left_out, |row| at.eta[row]);
                    stratum.add_information(self, at.gradient, fraction, &mut sum);
                }
            }
            Ok(sum)
        })?;
        Ok(parts.into_iter().sum())
    }

    fn contributions<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn Contributions + 's>> {
        Ok(Box::new(StrataContributions::new(self, at)?))
    }

    fn jacobian<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn WhitenedJacobian + 's>> {
        if !self.one_case {
            return Err(Error::Undefined(SEVERAL_CASES));
        }
        Ok(Box::new(StrataContributions::new(self, at)?))
    }

    fn scores<'s>(&'s self, at: Tangent<'s>, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        Ok(Box::new(StrataScores::new(self, at, removal)))
    }

    /// A person's chance of being a case is conditional on the whole of their stratum.
    fn predict(&self, eta: &dyn Fn(usize) -> f64, rows: &[usize]) -> Result<Vec<Prediction>> {
        let certain = |&row: &usize| {
            let fitted = if self.weight(row) > 0.0 { f64::from(self.case[row]) } else { f64::NAN };
            Prediction::of_event(self.case[row], fitted, 0.0)
        };
        let mut predictions: Vec<Prediction> = rows.iter().map(certain).collect();
        let mut stratum = Stratum::default();
        for (index, gone) in self.by_stratum(rows) {
            stratum.solve(self, index, &gone, eta);
            let rest = stratum.totals.deviance;
            stratum.solve(self, index, &[], eta);
            let deviance = (stratum.totals.deviance - rest) / gone.len() as f64;
            for &row in &gone {
                let member = stratum.members.binary_search(&row);
                let fitted = member.map_or(f64::NAN, |k| stratum.expected[k] / self.weight(row));
                predictions[rows.partition_point(|&other| other < row)] =
                    Prediction::of_event(self.case[row], fitted, deviance);
            }
        }
        Ok(predictions)
    }

    fn bounded_drift(&self) -> Option<&dyn BoundedDrift> {
        (self.one_case && self.response_shift.is_none()).then_some(self)
    }

    fn batch_evaluation(&self) -> Option<&dyn BatchEvaluation> {
        let has_recursion = self.ties == Ties::Exact && !self.one_case;
        (has_recursion && self.cells <= sweep::MOST_CELLS && self.response_shift.is_none())
            .then_some(self)
    }

    fn part(&self, rows: &[usize], most: usize) -> Option<Part<'_>> {
        let touched: Vec<usize> =
            self.by_stratum(rows).into_iter().map(|(index, _)| index).collect();
        let mut rows: Vec<usize> =
            touched.iter().flat_map(|&index| self.groups.group(index)).copied().collect();
        if rows.len() > most || self.response_shift.is_some() {
            return None;
        }
        rows.sort_unstable();
        let labels = rows
            .iter()
            .map(|&row| touched.partition_point(|&index| index < self.labels[row]))
            .collect();
        let weights =
            self.weights.as_ref().map(|weights| rows.iter().map(|&row| weights[row]).collect());
        let part = Self::tallied(
            labels,
            rows.iter().map(|&row| self.case[row]).collect(),
            weights,
            self.ties,
            self.scheme,
        );
        Some(Part { rows, likelihood: Box::new(part.ok()?) })
    }

    fn without(&self, rows: &[usize]) -> Result<Option<BoxedLikelihood<'_>>> {
        let mut weights: Vec<f64> = (0..self.rows()).map(|row| self.weight(row)).collect();
        rows.iter().for_each(|&row| weights[row] = 0.0);
        let (labels, case) = (self.labels.clone(), self.case.clone());
        Ok(Some(Box::new(Self::tallied(
            labels,
            case,
            Some(weights.into()),
            self.ties,
            self.scheme,
        )?)))
    }

    fn separable(&self) -> Option<&dyn Separable> {
        Some(self)
    }

    fn expectation(&self, eta: &[f64]) -> Result<Option<BoxedLikelihood<'_>>> {
        let response_shift = Some(slopes_at(self, eta, Removal::default())?);
        Ok(Some(Box::new(Self { response_shift, ..self.clone() })))
    }

    fn simulate(&self, eta: &[f64], _: f64, rng: &mut Pcg64) -> Result<BoxedLikelihood<'_>> {
        let weighted = (0..self.rows()).any(|row| self.counts[row] && self.weight(row) != 1.0);
        if weighted || !(self.one_case || self.ties == Ties::Exact) {
            return Err(Error::Undefined(NO_DISTRIBUTION));
        }
        let mut drawn = self.clone();
        for index in 0..self.groups.count() {
            let members = self.groups.rows(&index).iter().copied().filter(|&row| self.counts[row]);
            let cases = members.clone().filter(|&row| self.case[row]).count();
            if cases > 0 {
                let predictors: Vec<f64> = members.clone().map(|row| eta[row]).collect();
                members
                    .zip(ConditionalBernoulli::new(&predictors, cases).draw(rng))
                    .for_each(|(row, case)| drawn.case[row] = case);
            }
        }
        Ok(Box::new(drawn))
    }

    fn summands<'s>(&'s self, shape: Shape<'s>) -> Option<Box<dyn Summands + 's>> {
        let (index, additive) = match shape {
            Shape::Linear(index) if self.one_case => (index, false),
            Shape::Additive(index) if self.one_case => (index, true),
            _ => return None,
        };
        Some(Box::new(SetTerms { strata: self, index, additive }))
    }
}
