//! A model at its estimate: whitened, checked, and perhaps moved to the exact solution.

pub mod averages;
mod clustered;
mod converge;
mod coordinates;
pub(crate) mod focus;
pub mod functions;
pub(crate) mod given;
mod health;
pub(crate) mod lost;
mod metric;
pub mod targets;
pub(crate) mod variants;

use std::ops::Deref;

pub use clustered::Reproduced;
pub use coordinates::Specification;
pub use health::Health;

use self::coordinates::Coordinates;
use self::given::Divergence;
use self::health::{examine, rules_out_separation};
use crate::error::{Error, Result};
use crate::estimate::clustered::{separation, ClusterFit};
use crate::estimate::limit::{limit_of, Limit};
use crate::estimate::recession::is_separated;
use crate::interface::{Information, Model, Removal, Scale};
use crate::kernel::{whitener, Control, Matrix, Vector};
use crate::panel::Panel;

/// A fitted model, where its information is the identity.
pub struct Fit<'a> {
    coordinates: Coordinates<'a>,
    scale: Scale,
    health: Health,
    /// Present if this is the limit of a separated model.
    divergence: Option<Divergence<'a>>,
    /// The covariance of the coefficients at dispersion 1, if it is not the inverse information.
    covariance: Option<Matrix>,
    /// For a clustered model whose solution has been found.
    cluster_fit: Option<ClusterFit>,
}

/// A fit whose solution has been sought. [`Health::maximum`] says how that went.
pub struct Converged<'a>(Fit<'a>);

impl<'a> Deref for Converged<'a> {
    type Target = Fit<'a>;
    fn deref(&self) -> &Fit<'a> {
        &self.0
    }
}

/// A model that has been tested for separation.
enum Tested<'a> {
    Finite(Box<Fit<'a>>),
    /// Its design is orthonormal, since whitening stretches a separating direction enormously.
    Separated(Coordinates<'a>),
}

fn test_for_separation(mut coordinates: Coordinates, whitened: Result<()>) -> Result<Tested> {
    let examined = whitened.and_then(|()| examine(coordinates.model()));
    let in_doubt = match &examined {
        Ok((health, scale)) => !rules_out_separation(health, *scale),
        Err(error) => matches!(error, Error::Singular { .. } | Error::Value { .. }),
    };
    if in_doubt && is_separated(coordinates.model(), Removal::default())? {
        coordinates.orthogonalize()?;
        return Ok(Tested::Separated(coordinates));
    }
    match examined {
        Ok((mut health, scale)) => {
            health.diverging = diverging_in_clusters(&coordinates, scale)?;
            Ok(Tested::Finite(Box::new(Fit::of(coordinates, scale, health, None))))
        }
        Err(_) if in_doubt && !coordinates.model().evaluate_origin()?.is_valid => {
            Err(Error::OutOfRange)
        }
        Err(error) => Err(error),
    }
}

/// The coefficients that move along the `lost` directions.
fn diverging_terms(coordinates: &Coordinates, lost: &Matrix) -> Vec<usize> {
    let (map, tolerance) =
        (&coordinates.to_coefficients, lost::tolerance(coordinates.resolution()));
    (0..map.nrows())
        .filter(|&j| (map.row(j) * lost).norm() > tolerance * map.row(j).norm())
        .collect()
}

/// Those of a clustered model. Its working model gives separated rows next to no weight.
fn diverging_in_clusters(coordinates: &Coordinates, scale: Scale) -> Result<Vec<usize>> {
    /// The predictor of a separated row has a far greater standard error than this.
    const DOUBTFUL_REACH: f64 = 3.0;
    let clustering = coordinates.clustering()?.filter(|_| scale.reach > DOUBTFUL_REACH);
    let Some(clustering) = clustering else { return Ok(Vec::new()) };
    let limit = separation(coordinates.model(), &clustering, &[])?;
    Ok(limit.map_or(Vec::new(), |limit| diverging_terms(coordinates, &limit.lost)))
}

impl<'a> Fit<'a> {
    fn of(
        coordinates: Coordinates<'a>,
        scale: Scale,
        health: Health,
        divergence: Option<Divergence<'a>>,
    ) -> Self {
        Self { coordinates, scale, health, divergence, covariance: None, cluster_fit: None }
    }

    /// Whitens the model at its estimate, and checks that. A separated one stays where it stopped.
    pub fn new(model: Specification<'a>, control: &'a Control) -> Result<Self> {
        let mut coordinates = Coordinates::new(model, control);
        let whitened = coordinates.whiten();
        Self::from_tested(test_for_separation(coordinates, whitened)?)
    }

    /// As [`Fit::new`], but `work` gets the limiting model if the data are separated and it still
    /// determines anything.
    pub fn with_limit<T>(
        model: Specification<'a>,
        control: &'a Control,
        work: impl FnOnce(Fit) -> Result<T>,
    ) -> Result<T> {
        Self::limit_in(Coordinates::new(model, control), work)
    }

    fn limit_in<T>(mut coordinates: Coordinates, work: impl FnOnce(Fit) -> Result<T>) -> Result<T> {
        let whitened = coordinates.whiten();
        let tested = test_for_separation(coordinates, whitened)?;
        if let Tested::Separated(full) = &tested {
            if let Some(Limit { lost, basis, equations: Some(equations) }) =
                limit_of(full.model(), Removal::default())?
            {
                let mut coordinates = full.confined(equations, &basis);
                coordinates.whiten()?;
                let (mut health, scale) = examine(coordinates.model())?;
                health.diverging = diverging_terms(full, &lost);
                let directions = &full.to_coefficients * lost;
                let divergence = Some(Divergence { given: full, directions });
                return work(Fit::of(coordinates, scale, health, divergence));
            }
        }
        work(Fit::from_tested(tested)?)
    }

    fn from_tested(tested: Tested<'a>) -> Result<Self> {
        let mut coordinates = match tested {
            Tested::Finite(fit) => return Ok(*fit),
            Tested::Separated(coordinates) => coordinates,
        };
        let lost = limit_of(coordinates.model(), Removal::default())?.map(|limit| limit.lost);
        let terms = lost.map_or(Vec::new(), |lost| diverging_terms(&coordinates, &lost));
        if let Err(error) = coordinates.whiten() {
            let used_up = matches!(error, Error::Singular { .. } | Error::Value { .. });
            return Err(if used_up { Error::Separated { terms } } else { error });
        }
        let (health, scale) = examine(coordinates.model())?;
        Ok(Self::of(coordinates, scale, Health { diverging: terms, ..health }, None))
    }

    /// Finds the estimate from a starting point.
    pub fn estimate(model: Specification<'a>, control: &'a Control) -> Result<Converged<'a>> {
        let mut coordinates = Coordinates::new(model, control);
        let whitened = match coordinates.whiten() {
            // The information can be singular at a start and nowhere near the estimate.
            Err(Error::Singular { .. }) => coordinates.orthogonalize().map(drop),
            other => other,
        };
        let mut fit = Self::from_tested(test_for_separation(coordinates, whitened)?)?.converge()?;
        fit.0.health.deviance = fit.model().evaluate_origin()?.totals.deviance;
        Ok(fit)
    }

    pub(crate) fn model(&self) -> Model<'_> {
        Model { scale: self.scale, ..self.coordinates.model() }
    }

    /// The panel of which it is the working model, if it is one.
    pub fn panel(&self) -> Option<&'a Panel<'a>> {
        self.coordinates.panel
    }

    /// Where its work is reported.
    pub fn control(&self) -> &'a Control {
        self.coordinates.control
    }

    /// The number of coordinates: of coefficients, less any directions lost to separation.
    pub fn dimension(&self) -> usize {
        self.model().dimension()
    }

    /// The number of coefficients.
    pub fn coefficients(&self) -> usize {
        self.coordinates.to_coefficients.nrows()
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.model().rows()
    }

    /// What the checks found.
    pub fn health(&self) -> &Health {
        &self.health
    }

    /// Whether the data are separated, and no limit has been taken.
    pub(crate) fn is_separated(&self) -> bool {
        !self.health.diverging.is_empty() && self.divergence.is_none()
    }

    /// The estimate less the coefficients that were given.
    pub fn moved(&self) -> &Vector {
        &self.coordinates.moved
    }

    /// The triangular `R` with `R'R` the expected information of the coefficients.
    pub fn root(&self) -> &Matrix {
        &self.coordinates.root
    }

    pub(crate) fn to_coefficients(&self) -> &Matrix {
        &self.coordinates.to_coefficients
    }

    /// The least information, relative to the full data's, that is more than rounding.
    pub(crate) fn resolution(&self) -> f64 {
        self.coordinates.resolution()
    }

    /// The length of each row of `gradients` under the covariance that the fitter reports.
    pub(crate) fn reported_std_errors(&self, gradients: &Matrix) -> Vec<f64> {
        let kind = self.model().properties().reported;
        let observed = || self.model().origin(kind)?.information(Removal::default(), kind);
        // Away from a maximum only the expected information has an inverse to give.
        let factor = (kind == Information::Observed).then(observed).and_then(|x| whitener(x.ok()?));
        let scaled = factor.map(|factor| gradients * factor);
        scaled.as_ref().unwrap_or(gradients).row_iter().map(|row| row.norm()).collect()
    }

    /// The standard errors at dispersion 1. In a limiting model they are NaN for the coefficients
    /// that diverge.
    pub fn std_errors(&self) -> Vec<f64> {
        let mut std_errors = self.reported_std_errors(self.to_coefficients());
        if self.divergence.is_some() {
            self.health.diverging.iter().for_each(|&term| std_errors[term] = f64::NAN);
        }
        std_errors
    }
}
