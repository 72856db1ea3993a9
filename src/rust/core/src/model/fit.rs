//! A model at its estimate, in coordinates where the expected information is the identity.
//!
//! There the whitened Jacobian is the `Q` of `A = QR`, and every later step is well conditioned
//! however badly the design was scaled.

use super::likelihood::{BoxedLikelihood, Information, Removal};
use super::predictor::{Depth, Predictor};
use super::{Evaluation, Model, Scale};
use crate::error::{check_finite, check_length, Error, Result};
use crate::estimate::maximize::{maximize, Problem};
use crate::estimate::recession::direction_of_recession;
use crate::kernel::blocks::map_spans;
use crate::kernel::control::Control;
use crate::kernel::products::dot;
use crate::kernel::qr::{invert_root, root_of_rows, scaled_condition, triangular_root};
use crate::kernel::spectral::whitener;
use crate::kernel::{Matrix, Vector};
use crate::status::Status;
use crate::units::Units;

/// What the checks of a fit found.
#[derive(Debug, Clone, Default)]
pub struct Health {
    /// The deviance at the estimate.
    pub deviance: f64,
    /// Pearson's statistic there.
    pub chisq: f64,
    /// The number of rows that take part in the likelihood.
    pub counted_rows: usize,
    /// The length of the score in the information norm: how far off the maximum the fit is.
    pub score_length: f64,
    /// The coefficients that run off to infinity, if the data are separated.
    pub diverging: Vec<usize>,
    /// Whether the maximum of all the data was found, if it was looked for.
    pub maximum: Status,
}

/// A fitted model, ready to be diagnosed.
pub struct Fit<'a> {
    predictor: Box<dyn Predictor + 'a>,
    likelihood: BoxedLikelihood<'a>,
    control: &'a Control,
    scale: Scale,
    /// How far the origin has moved from the coefficients that were given.
    moved: Vector,
    /// A change in the coefficients is this matrix times a change in the coordinates.
    to_coefficients: Matrix,
    /// The inverse of `to_coefficients`: the `R` of `A = QR`.
    root: Matrix,
    condition: f64,
    health: Health,
}

impl<'a> Fit<'a> {
    /// Whitens the model at its estimate, and checks that the estimate is a finite maximum.
    pub fn new(
        predictor: Box<dyn Predictor + 'a>,
        likelihood: BoxedLikelihood<'a>,
        control: &'a Control,
    ) -> Result<Self> {
        let mut fit = Self::unwhitened(predictor, likelihood, control)?;
        if let Err(error) = fit.whiten() {
            let explicable = matches!(error, Error::Singular { .. } | Error::Value { .. });
            let terms = if explicable { fit.diverging_terms()? } else { Vec::new() };
            return Err(if terms.is_empty() { error } else { Error::Separated { terms } });
        }
        fit.examine()?;
        Ok(fit)
    }

    /// Finds the estimate from a starting point. [`Health::maximum`] says how that went.
    pub fn estimate(
        predictor: Box<dyn Predictor + 'a>,
        likelihood: BoxedLikelihood<'a>,
        control: &'a Control,
    ) -> Result<Self> {
        let mut fit = Self::unwhitened(predictor, likelihood, control)?;
        match fit.whiten() {
            // The information can be singular at a start and nowhere near the estimate.
            Err(Error::Singular { .. }) => fit.orthogonalize()?,
            other => other?,
        }
        fit.examine()?;
        fit.climb()?;
        fit.health.deviance = fit.model().evaluate_origin()?.totals.deviance;
        Ok(fit)
    }

    /// The deviance where the predictor stands, even if the information is singular there.
    pub fn deviance_at(
        predictor: Box<dyn Predictor + 'a>,
        likelihood: BoxedLikelihood<'a>,
        control: &'a Control,
    ) -> Result<f64> {
        Ok(Self::unwhitened(predictor, likelihood, control)?
            .model()
            .evaluate_origin()?
            .totals
            .deviance)
    }

    /// The model in the coordinates of its coefficients.
    fn unwhitened(
        mut predictor: Box<dyn Predictor + 'a>,
        likelihood: BoxedLikelihood<'a>,
        control: &'a Control,
    ) -> Result<Self> {
        let (n, p) = predictor.size();
        check_length("the predictor", n, likelihood.rows())?;
        if let Some(labels) = likelihood.baseline_groups() {
            predictor.centre_within(&Units::from_labels(labels));
        }
        Ok(Self {
            predictor,
            likelihood,
            control,
            scale: Scale { residual: 1.0, noise: 0.0 },
            moved: Vector::zeros(p),
            to_coefficients: Matrix::identity(p, p),
            root: Matrix::identity(p, p),
            condition: 1.0,
            health: Health::default(),
        })
    }

    /// Moves to the maximum itself: a fitter's stopping error can exceed one row's effect.
    pub fn converge(&mut self) -> Result<()> {
        if self.climb()? {
            self.whiten()?;
        }
        Ok(())
    }

    /// Returns whether the origin moved to a maximum.
    fn climb(&mut self) -> Result<bool> {
        // The score also vanishes at infinity, which only a linear predictor has been tested for.
        let finite = self.health.diverging.is_empty() && self.model().linear().is_some();
        if finite && self.health.score_length <= self.scale.noise {
            return Ok(false);
        }
        let p = self.dimension();
        let found =
            maximize(&Problem::new(self.model(), Removal::default(), 1e-12), Vector::zeros(p))?;
        self.health.maximum =
            if self.health.diverging.is_empty() { found.status } else { Status::NoFiniteEstimate };
        self.moved += &self.to_coefficients * &found.point;
        self.predictor.rebase(self.control, &found.point, &Matrix::identity(p, p))?;
        Ok(self.health.maximum == Status::Ok)
    }

    fn change_coordinates(&mut self, root: &Matrix) -> Result<f64> {
        check_finite("the derivatives of the model", root.as_slice(), root.len())?;
        let inverse = invert_root(root)?;
        self.predictor.rebase(self.control, &Vector::zeros(root.nrows()), &inverse)?;
        self.root = root * &self.root;
        self.to_coefficients = &self.to_coefficients * &inverse;
        let condition = scaled_condition(root, &inverse);
        self.condition = self.condition.max(condition);
        Ok(condition)
    }

    /// Makes the unweighted gradient orthonormal.
    fn orthogonalize(&mut self) -> Result<()> {
        let root = root_of_rows(self.control, self.model().origin(Depth::Gradient)?.rows())?;
        self.change_coordinates(&root).map(|_| ())
    }

    /// Factors the whitened Jacobian. Where there is none to factor, or the factor was too badly
    /// conditioned to leave it orthonormal, the information in the new coordinates finishes the
    /// job.
    fn whiten(&mut self) -> Result<()> {
        let (root, direct) = {
            let (model, (n, p)) = (self.model(), self.predictor.size());
            let local = model.origin(Depth::Gradient)?;
            if local
                .eta
                .iter()
                .enumerate()
                .any(|(row, eta)| !eta.is_finite() && model.likelihood.counts(row))
            {
                return Err(Error::OutOfRange);
            }
            if model.likelihood.has_jacobian() {
                let contributions = model.likelihood.contributions(&local.eta, local.rows())?;
                let jacobian = contributions.jacobian()?;
                (triangular_root(self.control, n, p, |row, out| _ = jacobian.row(row, out))?, true)
            } else {
                (root_of_rows(self.control, local.rows())?, false)
            }
        };
        if self.change_coordinates(&root)? > 1e3 || !direct {
            let local = self.model().origin(Depth::Gradient)?;
            let information =
                self.model().information(&local, &[], Removal::default(), Information::Expected)?;
            drop(local);
            let leading = |k: usize| whitener(information.view((0, 0), (k + 1, k + 1)).into());
            let singular = || Error::Singular {
                column: (0..information.nrows()).find(|&k| leading(k).is_none()).unwrap_or(0),
            };
            let factor = information.clone().cholesky().ok_or_else(singular)?;
            self.change_coordinates(&factor.unpack().transpose())?;
        }
        Ok(())
    }

    fn examine(&mut self) -> Result<()> {
        let model = self.model();
        let Evaluation { totals, score } = model.evaluate_origin()?;
        if !totals.is_valid() {
            return Err(Error::OutOfRange);
        }
        let local = model.origin(Depth::Gradient)?;
        // The predictor's own rounding, on the whitened scale, is about |eta| / |gradient| a row.
        let sums = map_spans(model.rows(), |span| {
            let (mut widest, mut sizes, mut lengths) = (0.0_f64, 0.0, 0.0);
            for row in span.filter(|&row| model.likelihood.counts(row)) {
                let square = dot(local.rows().row(row), local.rows().row(row));
                (widest, sizes, lengths) =
                    (widest.max(square), sizes + local.eta[row].powi(2), lengths + square);
            }
            Ok([widest, sizes, lengths])
        })?;
        let [widest, sizes, lengths] =
            sums.into_iter().fold([0.0_f64; 3], |a, b| [a[0].max(b[0]), a[1] + b[1], a[2] + b[2]]);
        let counted_rows = (0..model.rows()).filter(|&row| model.likelihood.counts(row)).count();
        let (n, p) = (counted_rows as f64, model.dimension() as f64);
        let residual = (totals.deviance.abs() / n).sqrt();
        let scale =
            Scale { residual, noise: 1e-14 * (residual + (sizes / lengths * p / n).sqrt()) };

        // If a scoring step would barely move any predictor, the residuals after it keep their
        // signs and are orthogonal to the design, which proves that no direction separates the
        // data.
        let proven = widest.sqrt() * score.norm() < 1e-3 && widest < 1e8;
        let diverging = if proven { Vec::new() } else { self.diverging_terms()? };
        drop(local);
        self.scale = scale;
        self.health = Health {
            deviance: totals.deviance,
            chisq: totals.chisq,
            counted_rows,
            score_length: score.norm(),
            diverging,
            maximum: Status::Ok,
        };
        Ok(())
    }

    /// The coefficients that carry a real part of a direction of recession, if there is one.
    fn diverging_terms(&self) -> Result<Vec<usize>> {
        let Some(direction) = direction_of_recession(self.model(), Removal::default())? else {
            return Ok(Vec::new());
        };
        let gradient_root =
            root_of_rows(self.control, self.model().origin(Depth::Gradient)?.rows())?;
        let (design_root, change) = (gradient_root * &self.root, &self.to_coefficients * direction);
        let parts =
            Vector::from_fn(change.len(), |j, _| (change[j] * design_root.column(j).norm()).abs());
        Ok((0..parts.len()).filter(|&j| parts[j] > 1e-6 * parts.max()).collect())
    }

    pub(crate) fn model(&self) -> Model<'_> {
        Model {
            predictor: &*self.predictor,
            likelihood: &*self.likelihood,
            control: self.control,
            scale: self.scale,
        }
    }

    /// The number of coefficients.
    pub fn dimension(&self) -> usize {
        self.predictor.size().1
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.predictor.size().0
    }

    /// What the checks found.
    pub fn health(&self) -> &Health {
        &self.health
    }

    /// The estimate less the coefficients that the predictor was built at.
    pub fn moved(&self) -> &Vector {
        &self.moved
    }

    /// The triangular `R` with `R'R` the expected information of the coefficients.
    pub fn root(&self) -> &Matrix {
        &self.root
    }

    pub(crate) fn to_coefficients(&self) -> &Matrix {
        &self.to_coefficients
    }

    /// The least information, relative to the full data's, that is more than rounding.
    pub(crate) fn least_information(&self) -> f64 {
        (1e-14 * self.condition).clamp(1e-10, 1e-5).powi(2)
    }

    /// The inverse of the information of the coefficients, if that is positive definite.
    pub fn covariance(&self, kind: Information) -> Result<Option<Matrix>> {
        let (model, removal) = (self.model(), Removal::default());
        let local = model.origin(Depth::Curvature)?;
        let information =
            model.information(&local, &model.evaluate_local(&local, removal)?.1, removal, kind)?;
        let factor = whitener(information).map(|whitener| &self.to_coefficients * whitener);
        Ok(factor.map(|factor| &factor * factor.transpose()))
    }

    /// The standard errors at dispersion 1, from the expected information.
    pub fn standard_errors(&self) -> Vec<f64> {
        self.to_coefficients.row_iter().map(|row| row.norm()).collect()
    }

    /// Each row's fitted value and residuals.
    pub fn residuals(&self) -> Result<Vec<super::contribution::Residual>> {
        let local = self.model().origin(Depth::Gradient)?;
        let contributions = self.likelihood.contributions(&local.eta, local.rows())?;
        Ok((0..self.rows()).map(|row| contributions.residual(row)).collect())
    }
}
