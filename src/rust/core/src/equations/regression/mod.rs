//! The equations of a predictor, which maps parameters to `k` numbers a row, and a likelihood of
//! those numbers.
//!
//! A parameter of the likelihood's own, such as a scale or a threshold, is one more predictor.

mod blocked;
mod derivatives;
mod objective;
mod passes;

use std::cell::RefCell;
use std::ops::Deref;

use rand_pcg::Pcg64;

pub(crate) use self::derivatives::RegressionDerivatives;

use self::blocked::BlockedDerivatives;
use crate::error::{check_length, Result};
use crate::interface::{
    Blocks, BoxedEquations, BoxedLikelihood, Constraints, Derivatives, Equations, Evaluation,
    FittedValues, Information, Likelihood, Objective, Parts, Prediction, Properties, Removal,
    RowSlopes, Scale, Separation, Summands,
};
use crate::kernel::qr::root_of_rows;
use crate::kernel::{dot, map_spans, Control, Matrix, Rows, Vector, Work};
use crate::predictor::{
    Blocked, Column, Depth, Design, Linear, Predictor, PredictorValues, Shape, Sparse,
};
use crate::units::Units;

/// Numerical derivatives of a predictor cannot show less information than this.
const OPAQUE_RESOLUTION: f64 = 1e-14;
/// The work for a row when the caller evaluates its predictor and the derivatives.
const OPAQUE_ROW: Work = Work(2000.0);
/// The same when a compiled formula does.
const FORMULA_ROW: Work = Work(400.0);
/// The work for a predictor at each point of a shared pass, and for each entry of its row.
const SHARED_ROW: Work = Work(5.0);
const SHARED_ENTRY: Work = Work(0.15);
/// A design with this many times the sum of squares of its centred form has lost too many digits.
const UNCENTRED: f64 = 1e6;
/// The valid interval of `v` in a risk `1 + v`.
const EXCESS_RISK: (f64, f64) = (-1.0, f64::INFINITY);

enum Held<'a, T: ?Sized> {
    Owned(Box<T>),
    /// Another model's. Such a predictor is copied before its coordinates change.
    Shared(&'a T),
}

impl<T: ?Sized> Deref for Held<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        match self {
            Self::Owned(owned) => owned,
            Self::Shared(shared) => shared,
        }
    }
}

/// A predictor and a likelihood.
pub struct Regression<'a> {
    predictor: Held<'a, dyn Predictor + 'a>,
    likelihood: Held<'a, dyn Likelihood + 'a>,
    /// A dense design again, but not centred, for the likelihood's own pass.
    sparse: Option<Sparse>,
}

impl<'a> Regression<'a> {
    /// Joins the two. The predictor must give each row as many numbers as the likelihood takes.
    pub fn new(
        mut predictor: Box<dyn Predictor + 'a>,
        likelihood: BoxedLikelihood<'a>,
    ) -> Result<Self> {
        let wanted = likelihood.rows() * likelihood.structure().predictors;
        check_length("the predictor", predictor.size().0, wanted)?;
        if let Some(labels) = likelihood.baseline_groups() {
            predictor.centre_within(&Units::from_labels(labels));
        }
        Ok(Self {
            predictor: Held::Owned(predictor),
            likelihood: Held::Owned(likelihood),
            sparse: None,
        })
    }

    /// The regression on these `columns`, whose predictors are `base` at the estimate.
    pub fn of_design(
        base: &'a [f64],
        columns: &[Column],
        likelihood: BoxedLikelihood<'a>,
    ) -> Result<Self> {
        if let Some(blocked) = likelihood.diagonal().and_then(|_| Blocked::new(base, columns)) {
            return Self::new(Box::new(blocked), likelihood);
        }
        let is_swept = likelihood.batch_evaluation().is_some_and(|pass| pass.takes_sparse());
        let dense = Self::new(Box::new(Linear::new(base, columns)?), likelihood)?;
        Ok(Self { sparse: is_swept.then(|| Sparse::new(columns, base.len())).flatten(), ..dense })
    }

    fn predictor(&self) -> &dyn Predictor {
        &*self.predictor
    }

    fn linear(&self) -> Option<&Linear<'_>> {
        match self.predictor().shape() {
            Shape::Linear(linear) => Some(linear),
            _ => None,
        }
    }

    fn origin(&self, depth: Depth) -> Result<PredictorValues<'_>> {
        self.predictor().at(&vec![0.0; self.dimension()], depth)
    }

    /// Another model's `predictor` with other data.
    pub(crate) fn sharing(
        predictor: &'a dyn Predictor,
        likelihood: BoxedLikelihood<'a>,
    ) -> BoxedEquations<'a> {
        Box::new(Self {
            predictor: Held::Shared(predictor),
            likelihood: Held::Owned(likelihood),
            sparse: None,
        })
    }
}

impl Equations for Regression<'_> {
    fn rows(&self) -> usize {
        self.likelihood.rows()
    }

    fn dimension(&self) -> usize {
        self.predictor().size().1
    }

    fn counts(&self, row: usize) -> bool {
        self.likelihood.counts(row)
    }

    fn properties(&self) -> Properties {
        let (structure, linear) = (self.likelihood.structure(), self.design().is_some());
        let opaque = matches!(self.predictor().shape(), Shape::Opaque);
        let row = match self.predictor().shape() {
            Shape::Opaque => OPAQUE_ROW,
            Shape::Smooth => FORMULA_ROW,
            _ => Work::NONE,
        };
        let is_batched = structure.by_blocks || self.likelihood.batch_evaluation().is_some();
        let pass = structure.pass.max(row * self.rows() as f64);
        let width = self.sparse.as_ref().map_or(self.dimension(), |sparse| sparse.widths().0);
        let shared = (SHARED_ROW + SHARED_ENTRY * width as f64) * self.predictor().size().0 as f64;
        Properties {
            canonical: linear && structure.canonical,
            has_expected: structure.has_expected,
            reported: match structure.reports_observed && !(linear && structure.canonical) {
                true => Information::Observed,
                false => Information::Expected,
            },
            linear_score: linear && structure.quadratic,
            symmetric: true,
            has_unlisted_edges: !linear || structure.calls_back,
            independent_rows: structure.independent_rows,
            local_contributions: true,
            local_scores: true,
            exact_contributions: structure.exact_contributions,
            resolution: if opaque { OPAQUE_RESOLUTION } else { 0.0 },
            pass,
            shared_pass: (self.linear().is_some() && is_batched).then_some(shared),
            calls_back: opaque || structure.calls_back,
            // A wide design takes longer to fetch, and so is shared among more points.
            batch: match linear && is_batched {
                true => (4 * width).next_power_of_two().clamp(64, 256),
                false => 4,
            },
        }
    }

    fn evaluate(
        &self,
        control: &Control,
        points: Rows,
        removals: &[Removal],
    ) -> Result<Vec<Evaluation>> {
        if let Some(linear) = self.linear() {
            return passes::evaluate(
                control,
                linear,
                self.sparse.as_ref(),
                &*self.likelihood,
                points,
                removals,
            );
        }
        let evaluate =
            |(t, &removal)| self.at(control, t, Information::Expected)?.evaluate(removal);
        points.iter().zip(removals).map(evaluate).collect()
    }

    fn at<'s>(
        &'s self,
        control: &'s Control,
        t: &[f64],
        kind: Information,
    ) -> Result<Box<dyn Derivatives + 's>> {
        if let (Some(Blocks { design, likelihood }), Some(weights)) =
            (self.blocks(), self.likelihood.diagonal())
        {
            let local = design.local().at(&vec![0.0; design.width()], Depth::Gradient)?;
            let values = PredictorValues { eta: design.values(t), ..local };
            let local = RegressionDerivatives { control, likelihood, values };
            return Ok(Box::new(BlockedDerivatives { design, weights, local }));
        }
        let depth = if kind == Information::Observed { Depth::Curvature } else { Depth::Gradient };
        let values = self.predictor().at(t, depth)?;
        Ok(Box::new(RegressionDerivatives { control, likelihood: &*self.likelihood, values }))
    }

    fn rebase(&mut self, control: &Control, shift: &Vector, map: &Matrix) -> Result<()> {
        match &mut self.predictor {
            Held::Owned(predictor) => predictor.rebase(control, shift, map)?,
            Held::Shared(shared) => {
                let mut own = shared.copied();
                own.rebase(control, shift, map)?;
                self.predictor = Held::Owned(own);
            }
        }
        if let Some(mut sparse) = self.sparse.take() {
            sparse.rebase(map);
            let size = |linear: &Linear| linear.rows().iter().map(|x| dot(x, x)).sum::<f64>();
            let most = UNCENTRED * self.linear().map_or(0.0, size);
            self.sparse = (sparse.size() <= most).then_some(sparse);
        }
        Ok(())
    }

    fn scale(&self, origin: &Evaluation) -> Result<Scale> {
        let stored = self.design().map_or(self.predictor(), |design| design.stored());
        let values = stored.at(&vec![0.0; stored.size().1], Depth::Gradient)?;
        let k = self.likelihood.structure().predictors;
        let sums = map_spans(self.rows(), |span| {
            let (mut widest, mut sizes, mut lengths, mut count) = (0.0_f64, 0.0, 0.0, 0.0);
            for row in span.filter(|&row| self.counts(row)) {
                for index in k * row..k * (row + 1) {
                    let square = dot(values.rows().row(index), values.rows().row(index));
                    widest = widest.max(square);
                    sizes += values.eta[index].powi(2);
                    lengths += square;
                }
                count += 1.0;
            }
            Ok([widest, sizes, lengths, count])
        })?;
        let combine =
            |a: [f64; 4], b: [f64; 4]| [a[0].max(b[0]), a[1] + b[1], a[2] + b[2], a[3] + b[3]];
        let [widest, sizes, lengths, count] = sums.into_iter().fold([0.0; 4], combine);
        let residual = (origin.totals.deviance.abs() / count).sqrt();
        // The predictor's own rounding, on the whitened scale, is about |eta| / |gradient| a row.
        let rounding = (sizes / lengths * self.dimension() as f64 / count).sqrt();
        Ok(Scale { residual, noise: 1e-14 * (residual + rounding), reach: widest.sqrt() })
    }

    fn design_root(&self, control: &Control) -> Result<Option<Matrix>> {
        match self.design() {
            Some(design) => design.root(control).map(Some),
            None => root_of_rows(control, self.origin(Depth::Gradient)?.rows()).map(Some),
        }
    }

    fn objective(&self) -> Option<&dyn Objective> {
        Some(self)
    }

    fn design(&self) -> Option<Design<'_>> {
        self.predictor().shape().design()
    }

    fn fitted_values(&self) -> Option<&dyn FittedValues> {
        Some(self)
    }

    fn summands(&self) -> Option<Box<dyn Summands + '_>> {
        self.likelihood.summands(self.predictor().shape())
    }

    fn blocks(&self) -> Option<Blocks<'_>> {
        let Shape::Blocked(design) = self.predictor().shape() else { return None };
        Some(Blocks { design, likelihood: &*self.likelihood })
    }

    fn parts(&self) -> Option<Parts<'_>> {
        self.predictor().some_at(&vec![0.0; self.dimension()], &[])?;
        Some(Parts { predictor: self.predictor(), likelihood: &*self.likelihood })
    }

    fn row_slopes(&self) -> Option<(Design<'_>, &dyn RowSlopes)> {
        self.design().zip(self.likelihood.row_slopes())
    }

    fn constraints(&self, t: &[f64]) -> Result<Option<Constraints<'_>>> {
        let (bounded, bounds): (&dyn Predictor, _) = match self.predictor().shape() {
            Shape::Additive(index) | Shape::Bounded(index) => (index, Some(EXCESS_RISK)),
            Shape::Linear(_) | Shape::Blocked(_) | Shape::Smooth | Shape::Opaque => {
                (self.predictor(), self.likelihood.bounds())
            }
        };
        let Some(bounds) = bounds else { return Ok(None) };
        let PredictorValues { eta, gradient, .. } = bounded.at(t, Depth::Gradient)?;
        let is_flat = bounded.shape().design().is_some();
        Ok(Some(Constraints { values: eta, gradient, bounds, is_flat }))
    }

    fn separation(&self) -> Option<Separation<'_>> {
        Some(Separation { predictor: self.design()?, likelihood: self.likelihood.separable()? })
    }

    fn reweighted(&self, factors: &[f64]) -> Option<BoxedEquations<'_>> {
        let predictor = Held::Owned(self.design().map(|_| self.predictor().copied())?);
        let likelihood = Held::Owned(self.likelihood.reweighted(factors)?);
        Some(Box::new(Regression { predictor, likelihood, sparse: None }))
    }

    fn confined(&self, basis: &Matrix) -> Option<BoxedEquations<'_>> {
        let predictor = Held::Owned(self.design()?.confined(basis));
        Some(Box::new(Regression {
            predictor,
            likelihood: Held::Shared(&*self.likelihood),
            sparse: None,
        }))
    }

    fn without(&self, rows: &[usize]) -> Result<Option<BoxedEquations<'_>>> {
        Ok(self
            .likelihood
            .without(rows)?
            .map(|likelihood| Regression::sharing(self.predictor(), likelihood)))
    }
}

impl FittedValues for Regression<'_> {
    fn predict(&self, t: &[f64], rows: &[usize]) -> Result<Vec<Prediction>> {
        if let Some(design) = self.design() {
            let moves = RefCell::new(design.move_of(t));
            let eta = |index: usize| design.stored().base()[index] + moves.borrow_mut()(index);
            return self.likelihood.predict(&eta, rows);
        }
        let eta = self.predictor().at(t, Depth::Value)?.eta;
        self.likelihood.predict(&|index| eta[index], rows)
    }

    fn regression(&self) -> Parts<'_> {
        Parts { predictor: self.predictor(), likelihood: &*self.likelihood }
    }

    fn simulate(
        &self,
        shifts: &[f64],
        dispersion: f64,
        rng: &mut Pcg64,
    ) -> Result<BoxedEquations<'_>> {
        let mut eta = self.origin(Depth::Value)?.eta.into_owned();
        eta.iter_mut().zip(shifts).for_each(|(eta, shift)| *eta += shift);
        Ok(Regression::sharing(self.predictor(), self.likelihood.simulate(&eta, dispersion, rng)?))
    }
}
