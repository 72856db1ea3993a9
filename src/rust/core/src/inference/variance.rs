//! The covariance of the estimate from the data that remain, as their refit would report it.

use super::sandwich::{Clusters, Correction, Meat, Sandwich};
use crate::error::Result;
use crate::estimate::limit::{limit_of, Limit};
use crate::fit::lost::Lost;
use crate::fit::Fit;
use crate::interface::{Derivatives, Information, Model, Removal, Totals};
use crate::kernel::{dot, sorted_eigen, whitener, Matrix, Rows, Vector, Work};
use crate::panel::Convention;
use crate::units::{Groups, Units};

/// Where the inverse information is larger than this, its sums are formed again after a rotation.
const ILL_CONDITIONED: f64 = 1e5;
/// The part of its standard error that a target may owe to a row of leverage 1, through rounding.
pub(crate) const UNINVOLVED: f64 = 1e-6;

/// How a variance is estimated.
pub struct Variance {
    /// The robust variance, or `None` for the inverse information times the dispersion.
    pub sandwich: Option<Sandwich>,
    /// The dispersion, or `None` if each refit estimates it from Pearson's statistic.
    pub dispersion: Option<f64>,
    /// The residual degrees of freedom of the full fit.
    pub residual_df: f64,
    /// The units that each add one of those, and the strata that each take one, as in a survey.
    /// Otherwise each row adds one.
    pub design: Option<[Groups; 2]>,
    /// The degrees of freedom of its tests.
    pub df_rule: DfRule,
    /// Whether a mixed model's covariance is multiplied by `n / (n - p)`, as nlme does under ML.
    pub is_inflated: bool,
    /// A panel's variance, which stands for all of these but the `df_rule`.
    pub convention: Option<Convention>,
}

/// How a refit's tests get their degrees of freedom.
pub enum DfRule {
    /// They are infinite, or at least do not depend on the rows.
    Fixed,
    /// The model's own, which are usually those of the residuals.
    Model,
    /// One less than the clusters that remain, in whichever of these clusterings has the fewest.
    Clusters(Vec<Groups>),
}

/// A covariance at dispersion 1, as `W M W'`. `W` whitens the remaining information.
pub struct Covariance {
    whitener: Matrix,
    /// `M`, unless it is the identity.
    meat: Option<Meat>,
}

impl Covariance {
    /// The variance of a target with this gradient. NaN if it has none.
    pub fn of(&self, gradient: &[f64]) -> f64 {
        let whitened = self.whitener.tr_mul(&Vector::from_column_slice(gradient));
        let Some(meat) = &self.meat else { return whitened.norm_squared() };
        let involved =
            |row: &[f64]| dot(row, whitened.as_slice()).abs() > UNINVOLVED * whitened.norm();
        if Rows::new(&meat.undefined, whitened.len()).iter().any(involved) {
            return f64::NAN;
        }
        whitened.dot(&(&meat.sum * &whitened))
    }

    fn mapped(self, map: &Matrix) -> Self {
        Self { whitener: map * self.whitener, ..self }
    }

    fn matrix(&self) -> Matrix {
        let transpose = self.whitener.transpose();
        &self.whitener * self.meat.as_ref().map_or(transpose.clone(), |meat| &meat.sum * transpose)
    }
}

/// The data that remain, at their own estimate.
#[derive(Clone, Copy)]
pub(crate) struct Reduced<'a> {
    /// The sorted rows that have gone.
    pub rows: &'a [usize],
    pub point: &'a [f64],
    pub lost: Option<&'a Lost>,
    /// The number of coefficients that a refit would keep.
    pub coefficients: usize,
}

impl<'a> Reduced<'a> {
    /// See [`Lost::as_deletion`].
    pub fn as_deletion(self) -> Option<(&'a [usize], Option<&'a Matrix>)> {
        self.lost.map_or(Some((self.rows, None)), |lost| lost.as_deletion(self.rows))
    }

    /// Applies `work` to the model that is at its maximum here, and the point in that model. If the
    /// data are separated that is their limit, whose basis `work` gets too.
    fn in_the_limit<T>(
        self,
        model: Model,
        work: impl FnOnce(Model, &[f64], Option<&Matrix>) -> Result<T>,
    ) -> Result<Option<T>> {
        if self.lost.map_or(true, |lost| lost.diverging.is_none()) {
            return work(model, self.point, None).map(Some);
        }
        let limit = limit_of(model, Removal::of(self.rows))?;
        let Some(Limit { basis, equations: Some(equations), .. }) = limit else { return Ok(None) };
        let point = basis.tr_mul(&Vector::from_column_slice(self.point));
        work(Model { equations: &*equations, ..model }, point.as_slice(), Some(&basis)).map(Some)
    }

    /// The deviance and Pearson's statistic, by a pass.
    pub fn totals(self, model: Model) -> Result<Totals> {
        if let Some((gone, _)) = self.as_deletion() {
            return model.totals(self.point, Removal::of(gone));
        }
        let totals = self
            .in_the_limit(model, |model, point, _| model.totals(point, Removal::of(self.rows)))?;
        Ok(totals.unwrap_or(Totals::UNDEFINED))
    }

    /// How fast each estimable target with these `gradients` rises with the logarithm of each row's
    /// weight. The rows are outermost.
    pub fn influences(self, model: Model, gradients: &Matrix) -> Result<Option<Vec<f64>>> {
        let (removal, kind) = (Removal::of(self.rows), Information::Observed);
        self.in_the_limit(model, |model, point, basis| {
            let derivatives = model.at(point, kind)?;
            let (values, vectors) = sorted_eigen(derivatives.information(removal, kind)?);
            let aliased = self.lost.filter(|_| basis.is_none()).map_or(0, Lost::aliased);
            let inverses = values.map_with_location(|k, _, value| {
                if k + aliased < point.len() {
                    value.recip()
                } else {
                    0.0
                }
            });
            let gradients = basis.map_or(gradients.clone(), |basis| basis.tr_mul(gradients));
            let solutions =
                &vectors * Matrix::from_diagonal(&inverses) * vectors.tr_mul(&gradients);
            let (scores, mut score) = (derivatives.scores(removal)?, vec![0.0; point.len()]);
            let mut influences = Vec::with_capacity(model.rows() * gradients.ncols());
            for row in 0..model.rows() {
                score.fill(0.0);
                scores.add(&[row], &mut score)?;
                influences
                    .extend(solutions.as_slice().chunks_exact(score.len()).map(|x| dot(x, &score)));
            }
            Ok(influences)
        })
    }
}

/// From a whitener of the expected information to one of the information that the fitter reports.
fn as_reported(
    model: Model,
    derivatives: &dyn Derivatives,
    expected: Matrix,
    removal: Removal,
) -> Result<Matrix> {
    if model.properties().reported == Information::Expected {
        return Ok(expected);
    }
    let observed = derivatives.information(removal, Information::Observed)?;
    let factor = whitener(expected.tr_mul(&observed) * &expected);
    Ok(factor.map_or_else(|| &expected * f64::NAN, |factor| &expected * factor))
}

impl Variance {
    /// Whether it depends on the number of coefficients that a refit would keep.
    pub(crate) fn needs_rank(&self) -> bool {
        let correction = self.sandwich.as_ref().map(|sandwich| sandwich.correction);
        self.dispersion.is_none()
            || matches!(self.df_rule, DfRule::Model)
            || matches!(correction, Some(Correction::Rows | Correction::ClustersAndRows))
    }

    /// HC0 for a fit with this many `rows`.
    pub(crate) fn robust(&self, rows: usize) -> Self {
        let clusterings = vec![Clusters { units: Units::Rows(rows), factors: vec![1.0] }];
        Self {
            sandwich: Some(Sandwich { clusterings, correction: Correction::None }),
            dispersion: Some(1.0),
            residual_df: self.residual_df,
            design: None,
            df_rule: DfRule::Fixed,
            is_inflated: false,
            convention: self.convention.as_ref().map(|_| Convention::robust()),
        }
    }

    /// The work of one covariance.
    pub(crate) fn work(&self, model: Model) -> Work {
        let (pass, p) = (model.pass_work(), model.dimension());
        let meat = |clusters: &Clusters| match clusters.units.count() {
            count if model.properties().local_scores => Work::product(count, p, p),
            count => pass * count as f64,
        };
        let clusterings = self.sandwich.iter().flat_map(|sandwich| &sandwich.clusterings);
        clusterings.map(meat).fold(model.information_work(), |sum, work| sum + work)
    }

    /// The residual degrees of freedom of a refit.
    pub(crate) fn df(&self, fit: &Fit, reduced: Reduced) -> f64 {
        let gone = match &self.design {
            Some([units, strata]) => {
                units.emptied_by(reduced.rows) as f64 - strata.emptied_by(reduced.rows) as f64
            }
            None => reduced.rows.iter().filter(|&&row| fit.counted(row)).count() as f64,
        };
        self.residual_df - gone + (fit.coefficients() - reduced.coefficients) as f64
    }

    /// The degrees of freedom of a test without these `rows`, where the model's own are `own`.
    pub(crate) fn test_df(&self, rows: &[usize], own: f64) -> f64 {
        match &self.df_rule {
            DfRule::Fixed => f64::INFINITY,
            DfRule::Model => own,
            DfRule::Clusters(clusterings) => clusterings
                .iter()
                .map(|groups| groups.without(rows).0 as f64 - 1.0)
                .fold(f64::INFINITY, f64::min),
        }
    }

    /// What multiplies a [`Covariance`], given a refit's Pearson statistic and its `df`.
    pub(crate) fn factor(&self, chisq: f64, df: f64) -> f64 {
        match self.dispersion {
            None if df <= 0.0 && self.design.is_none() => f64::NAN,
            _ if self.sandwich.is_some() => 1.0,
            dispersion => dispersion.unwrap_or(chisq.max(0.0) / df),
        }
    }

    /// The covariance, given the `whitener` of the expected information that is left without the
    /// rows that are `gone`.
    pub(crate) fn complete(
        &self,
        model: Model,
        derivatives: &dyn Derivatives,
        whitener: Matrix,
        reduced: Reduced,
        gone: &[usize],
    ) -> Result<Covariance> {
        let whitener = as_reported(model, derivatives, whitener, Removal::of(gone))?;
        let Some(sandwich) = &self.sandwich else { return Ok(Covariance { whitener, meat: None }) };
        let removal = Removal::of(reduced.rows);
        let scores = derivatives.scores(Removal::of(gone))?;
        let mut meat =
            sandwich.meat(model.control, &*scores, removal, &whitener, reduced.coefficients)?;
        if !model.properties().has_expected && model.properties().reported == Information::Expected
        {
            // The derivative of such a score need not be symmetric.
            let slope = whitener.tr_mul(&derivatives.information(removal, Information::Observed)?)
                * &whitener;
            let inverse = slope.try_inverse().unwrap_or_else(|| &meat.sum * f64::NAN);
            meat.sum = &inverse * meat.sum * inverse.transpose();
        }
        Ok(Covariance { whitener, meat: Some(meat) })
    }

    /// The covariance at `point`, along all but the `unidentified` directions of least information.
    fn within(
        &self,
        model: Model,
        point: &[f64],
        unidentified: usize,
        reduced: Reduced,
    ) -> Result<Option<Covariance>> {
        let (removal, kind) = (Removal::of(reduced.rows), Information::Expected);
        let derivatives = model.at(point, kind)?;
        let information = derivatives.information(removal, kind)?;
        let direct = (unidentified == 0).then(|| whitener(information.clone())).flatten();
        if let Some(whitener) = direct.filter(|whitener| whitener.amax().powi(2) < ILL_CONDITIONED)
        {
            return self.complete(model, &*derivatives, whitener, reduced, reduced.rows).map(Some);
        }
        let basis = sorted_eigen(information).1.columns(0, point.len() - unidentified).into_owned();
        let rotated = derivatives.along(&basis);
        let Some(whitener) = whitener(rotated.information(removal, kind)?) else { return Ok(None) };
        Ok(Some(self.complete(model, &*rotated, whitener, reduced, reduced.rows)?.mapped(&basis)))
    }

    /// The covariance when some directions are known to be null. They get an information of 1,
    /// which changes no estimable target's variance. `None` if that leaves it ill conditioned.
    fn patched(&self, model: Model, reduced: Reduced) -> Result<Option<Covariance>> {
        let known = reduced.as_deletion();
        let known = known.filter(|_| model.properties().reported == Information::Expected);
        let Some((gone, Some(lost))) = known else { return Ok(None) };
        let derivatives = model.at(reduced.point, Information::Expected)?;
        let information = derivatives.information(Removal::of(gone), Information::Expected)?;
        let found = whitener(information + lost * lost.transpose());
        let found = found.filter(|whitener| whitener.amax().powi(2) < ILL_CONDITIONED);
        found
            .map(|whitener| self.complete(model, &*derivatives, whitener, reduced, gone))
            .transpose()
    }

    /// The covariance of the coordinates, by passes over the data. It holds for estimable targets.
    pub(crate) fn covariance(&self, model: Model, reduced: Reduced) -> Result<Option<Covariance>> {
        if let Some(found) = self.patched(model, reduced)? {
            return Ok(Some(found));
        }
        let found = reduced.in_the_limit(model, |model, point, basis| match basis {
            Some(basis) => {
                Ok(self.within(model, point, 0, reduced)?.map(|found| found.mapped(basis)))
            }
            None => self.within(model, point, reduced.lost.map_or(0, Lost::aliased), reduced),
        })?;
        Ok(found.flatten())
    }

    /// The covariance of the coefficients in the fit of all the data, at dispersion 1.
    pub fn of_coefficients(&self, fit: &Fit) -> Result<Matrix> {
        let (point, p) = (vec![0.0; fit.dimension()], fit.coefficients());
        if !fit.model().properties().local_scores {
            let clusterings = self.sandwich.iter().flat_map(|sandwich| &sandwich.clusterings);
            fit.model().allow_passes(clusterings.map(|x| x.units.count()).sum(), 1.0)?;
        }
        let found = self.covariance(
            fit.model(),
            Reduced { rows: &[], point: &point, lost: None, coefficients: p },
        )?;
        Ok(found.map_or(Matrix::from_element(p, p, f64::NAN), |found| {
            found.mapped(fit.to_coefficients()).matrix()
        }))
    }
}
