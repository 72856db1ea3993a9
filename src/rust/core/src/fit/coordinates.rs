//! Coordinates in which the expected information is the identity.
//!
//! There the whitened Jacobian is the `Q` of `A = QR`, and every later step is well conditioned
//! however badly the design was scaled.

use crate::clustered::{ClusterModel, Clustering};
use crate::error::{check_finite, Error, Result};
use crate::interface::{BoxedEquations, Equations, Information, Model, Removal};
use crate::kernel::qr::{invert_root, scaled_condition};
use crate::kernel::{whitener, Control, Matrix, Vector};
use crate::panel::Panel;

/// A QR factorization worse conditioned than this leaves `Q` too far from orthonormal.
const REFINE_ABOVE: f64 = 1e3;

/// A model as the caller describes it.
pub struct Specification<'a> {
    /// Its equations, or if it has `clusters` or a `panel`, those of its working model.
    pub equations: BoxedEquations<'a>,
    /// What a refit estimates, if that is a function of sums over clusters.
    pub clusters: Option<Box<dyn ClusterModel + 'a>>,
    /// The same, if it has absorbed effects or instruments.
    pub panel: Option<&'a Panel<'a>>,
}

impl<'a> Specification<'a> {
    /// That of a model whose refits solve these `equations`.
    pub fn of(equations: impl Equations + 'a) -> Self {
        Self::of_boxed(Box::new(equations))
    }

    /// The same for equations that are boxed already.
    pub fn of_boxed(equations: BoxedEquations<'a>) -> Self {
        Self { equations, clusters: None, panel: None }
    }
}

/// Equations, and how their coordinates are related to the coefficients.
pub struct Coordinates<'a> {
    pub equations: BoxedEquations<'a>,
    clusters: Option<Box<dyn ClusterModel + 'a>>,
    pub panel: Option<&'a Panel<'a>>,
    pub control: &'a Control,
    /// How far the origin has moved from the coefficients that were given.
    pub moved: Vector,
    /// A change in the coefficients is this matrix times a change in the coordinates.
    pub to_coefficients: Matrix,
    /// Its left inverse: the `R` of `A = QR`.
    pub root: Matrix,
    /// The worst condition number among the changes of coordinates so far.
    pub condition: f64,
}

impl<'a> Coordinates<'a> {
    /// The coordinates of the coefficients themselves.
    pub fn new(
        Specification { equations, clusters, panel }: Specification<'a>,
        control: &'a Control,
    ) -> Self {
        let p = equations.dimension();
        let (to_coefficients, root) = (Matrix::identity(p, p), Matrix::identity(p, p));
        Self {
            equations,
            clusters,
            panel,
            control,
            moved: Vector::zeros(p),
            to_coefficients,
            root,
            condition: 1.0,
        }
    }

    /// Those of `equations` that are confined to the orthonormal `basis` of these.
    pub fn confined<'s>(
        &'s self,
        equations: BoxedEquations<'s>,
        basis: &Matrix,
    ) -> Coordinates<'s> {
        Coordinates {
            equations,
            clusters: None,
            panel: None,
            control: self.control,
            moved: self.moved.clone(),
            to_coefficients: &self.to_coefficients * basis,
            root: basis.tr_mul(&self.root),
            condition: self.condition,
        }
    }

    /// The same, with its work reported to another `control`.
    pub fn reporting_to(self, control: &'a Control) -> Self {
        Self { control, ..self }
    }

    pub fn model(&self) -> Model<'_> {
        Model::unscaled(&*self.equations, self.control)
    }

    /// The clustered model in these coordinates, if there is one.
    pub fn clustering(&self) -> Result<Option<Clustering<'_>>> {
        self.clusters.as_deref().map(|model| Clustering::new(model, &*self.equations)).transpose()
    }

    /// Moves the origin to `point`.
    pub fn shift(&mut self, point: &Vector) -> Result<()> {
        self.moved += &self.to_coefficients * point;
        self.equations.rebase(self.control, point, &Matrix::identity(point.len(), point.len()))
    }

    /// Divides by a triangular factor, and returns its condition number.
    fn divide_by(&mut self, root: &Matrix) -> Result<f64> {
        check_finite("the derivatives of the model", root.as_slice(), root.len())?;
        let inverse = invert_root(root)?;
        self.equations.rebase(self.control, &Vector::zeros(root.nrows()), &inverse)?;
        self.root = root * &self.root;
        self.to_coefficients = &self.to_coefficients * &inverse;
        let condition = scaled_condition(root, &inverse);
        self.condition = self.condition.max(condition);
        Ok(condition)
    }

    /// Makes the unweighted design orthonormal. Returns whether the model has one.
    pub fn orthogonalize(&mut self) -> Result<bool> {
        let root = self.equations.design_root(self.control)?;
        root.map(|root| self.divide_by(&root)).transpose().map(|done| done.is_some())
    }

    /// `None` unless each row of data has one row in the whitened Jacobian.
    fn jacobian_root(&self) -> Result<Option<Matrix>> {
        let model = self.model();
        let derivatives = model.origin(Information::Expected)?;
        let jacobian = match derivatives.jacobian() {
            Err(Error::Undefined(_)) => None,
            found => Some(found?).filter(|jacobian| jacobian.height() == 1),
        };
        jacobian
            .map(|found| found.root(self.control, (model.rows(), model.dimension())))
            .transpose()
    }

    fn information_root(&self) -> Result<Matrix> {
        let derivatives = self.model().origin(Information::Expected)?;
        let information = derivatives.information(Removal::default(), Information::Expected)?;
        let leading = |k: usize| whitener(information.view((0, 0), (k + 1, k + 1)).into());
        let singular = || Error::Singular {
            column: (0..information.nrows()).find(|&k| leading(k).is_none()).unwrap_or(0),
        };
        Ok(information.clone().cholesky().ok_or_else(singular)?.unpack().transpose())
    }

    /// Makes the expected information the identity.
    ///
    /// Forming the information squares the condition number, so a Jacobian or a design is factored
    /// first. With neither, the information is factored twice.
    pub fn whiten(&mut self) -> Result<()> {
        if let Some(root) = self.jacobian_root()? {
            if self.divide_by(&root)? <= REFINE_ABOVE {
                return Ok(());
            }
        } else if !self.orthogonalize()? {
            self.divide_by(&self.information_root()?)?;
        }
        self.divide_by(&self.information_root()?).map(drop)
    }

    /// The least information, relative to the full data's, that is more than rounding.
    pub fn resolution(&self) -> f64 {
        let rounding = (1e-14 * self.condition).clamp(1e-10, 1e-5).powi(2);
        rounding.max(self.equations.properties().resolution)
    }
}
