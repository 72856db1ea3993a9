//! Chooses the proof that suits a fit and a goal.

use super::arrays::Arrays;
use super::boxes::{Boxes, Confirm};
use super::counts::Counts;
use super::curved::Curved;
use super::levels::Factors;
use super::line::Line;
use super::linear::Linear;
use super::tables::Wald;
use super::{cells, Flip};
use crate::error::Result;
use crate::kernel::{norm, Vector, Work};
use crate::panel::{Expanded, Panel};
use crate::search::reversal::first_order::FirstOrder;
use crate::search::reversal::goal::{Change, Goal, Verdict};
use crate::search::reversal::hypothesis::Hypothesis;
use crate::units::Units;

/// The least work for each row of a bound.
const LEAST_EACH: Work = Work(10.0);
/// That of a glm takes about this many steps of scoring.
const STEPS: f64 = 20.0;

/// What a bound needs to know.
#[derive(Clone, Copy)]
pub struct LinearTarget<'a> {
    /// The target's weight on each coefficient.
    pub weights: &'a [f64],
    /// The factors of the design.
    pub factors: Factors<'a>,
}

/// The proofs about one hypothesis.
#[derive(Clone, Copy)]
pub struct Prover<'a> {
    pub hypothesis: Hypothesis<'a>,
    pub target: LinearTarget<'a>,
    /// The fit as arrays, if it is plain least squares.
    pub tangent: Option<&'a FirstOrder>,
    pub allowed: Work,
}

/// The number of columns in the arrays of a proof about this fit, if there is one.
pub fn proof_width(hypothesis: Hypothesis) -> Option<usize> {
    let fit = hypothesis.fit();
    match fit.panel() {
        Some(panel) => panel.expanded_width(),
        None if hypothesis.deleter.reestimation().is_some() => None,
        None => (Arrays::suits(fit) || FirstOrder::suits(hypothesis)).then(|| fit.dimension()),
    }
}

impl Prover<'_> {
    fn weights(self) -> Vector {
        Vector::from_column_slice(self.target.weights)
    }

    fn is_affordable(self) -> bool {
        LEAST_EACH * self.hypothesis.fit().rows() as f64 <= self.allowed
    }

    /// The exact answer for a sign in cell means, among sets of up to `reach` rows.
    pub fn optimum(self, goal: Goal, reach: usize) -> Result<Option<cells::Optimum>> {
        let is_served = goal.change == Change::Sign
            && matches!(self.hypothesis.units, Units::Rows(_))
            && self.is_affordable();
        let Some(tangent) = self.tangent.filter(|_| is_served) else { return Ok(None) };
        let margin = 1.01 * goal.margin(goal.full) / tangent.gradient.norm();
        let flip = Flip::new(tangent, goal.full.estimate);
        cells::optimum(self.hypothesis.fit().control(), &flip, margin, reach, self.allowed)
    }

    /// For the `estimate` of a `tangent`, and its sign unless there is a test.
    fn of_least_squares(
        self,
        (tangent, estimate): (&FirstOrder, f64),
        test: Option<(Goal, &Counts)>,
        most: usize,
    ) -> Result<usize> {
        let (flip, length) = (&Flip::new(tangent, estimate), tangent.gradient.norm());
        let test =
            test.map(|(goal, counts)| (Line { goal, distance: flip.distance, length }, counts));
        let (control, units) = (self.hypothesis.fit().control(), self.hypothesis.units);
        Linear { control, flip, units, factors: self.target.factors, test }
            .lower_bound(most, self.allowed)
    }

    fn arrays(self, Expanded { design, gradient, residuals, noise }: Expanded) -> FirstOrder {
        let found = FirstOrder::of(
            self.hypothesis.fit(),
            design.data.into(),
            residuals.data.into(),
            gradient,
        );
        FirstOrder { noise: found.noise + noise, ..found }
    }

    /// With one instrument the estimate is a ratio of two coefficients, of which one must flip.
    fn of_instrument(self, panel: &Panel, estimate: f64, most: usize) -> Result<Option<usize>> {
        let found = panel.instrumented(self.hypothesis.fit().control(), &self.weights())?;
        let Some(found) = found else { return Ok(None) };
        let (half, mut tangent) =
            (Self { allowed: self.allowed * 0.5, ..self }, self.arrays(found.first_stage));
        // Each residual has the same relative rounding as the fit's own.
        let rounding = tangent.noise / self.hypothesis.fit().model().scale.residual;
        let typical = |x: &[f64]| norm(x) / (x.len() as f64).sqrt();
        tangent.noise = rounding * typical(&tangent.residuals);
        let first = half.of_least_squares((&tangent, found.strength), None, most)?;
        let (own, noise) = (found.residuals.as_slice(), tangent.noise);
        tangent.noise = rounding * typical(own) + estimate.abs() * noise;
        tangent.residuals.iter_mut().zip(own).for_each(|(r, own)| *r = own + estimate * *r);
        let reduced = (&tangent, estimate * found.strength);
        half.of_least_squares(reduced, None, (first - 1).max(1)).map(|x| Some(x.min(first)))
    }

    fn of_panel(
        self,
        panel: &Panel,
        (goal, counts): (Goal, Option<&Counts>),
        most: usize,
    ) -> Result<Option<usize>> {
        let (width, estimate) = (panel.expanded_width().unwrap_or(0), goal.full.estimate);
        let is_unserved = panel.has_instruments() && counts.is_some();
        if is_unserved || Work::product(panel.rows(), width, width) > self.allowed {
            return Ok(None);
        } else if panel.has_instruments() {
            return self.of_instrument(panel, estimate, most);
        }
        let tangent =
            self.arrays(panel.expanded(self.hypothesis.fit().control(), &self.weights())?);
        self.of_least_squares((&tangent, estimate), counts.map(|x| (goal, x)), most).map(Some)
    }

    fn of_arrays(
        self,
        (goal, counts): (Goal, Option<&Counts>),
        most: usize,
        confirm: Confirm,
    ) -> Result<Option<usize>> {
        let (fit, units) = (self.hypothesis.fit(), self.hypothesis.units);
        let arrays = Arrays::new(fit).filter(|arrays| arrays.step_work() * STEPS <= self.allowed);
        let point = arrays.as_ref().and_then(|x| x.at(Vector::zeros(fit.dimension()), &[]));
        let Some((arrays, point)) = arrays.as_ref().zip(point) else { return Ok(None) };
        let gradient =
            &(fit.to_coefficients().tr_mul(&self.weights()) * goal.full.estimate.signum());
        let (control, length) = (fit.control(), point.root.tr_mul(gradient).norm());
        let line = Line { goal, distance: goal.full.estimate.abs() / length, length };
        let of_curved = |allowed: Work| match Curved::new(arrays, &point, Some(gradient)) {
            Some(curved) => curved.lower_bound(control, (line, counts), units, most, allowed),
            None => Ok(None),
        };
        let by_boxes = |arrays: &Arrays, kinds: &[Vec<usize>]| {
            let table = &Wald::new(fit, (arrays, kinds), (line, counts), gradient);
            let boxes =
                Boxes { control, table, kinds, confirm, size: most, allowed: self.allowed * 0.5 };
            boxes.lower_bound(of_curved(Work::NONE)?.unwrap_or(1)).map(Some)
        };
        // Rows are not interchangeable if the test depends on their clusters.
        let is_table = matches!(units, Units::Rows(_)) && counts.map_or(true, Counts::is_plain);
        let found = is_table.then(|| arrays.with_table(&fit.counted_units(units), by_boxes));
        found.flatten().unwrap_or_else(|| of_curved(self.allowed))
    }

    /// For a test with these `counts`, or else for the sign.
    fn of_line(
        self,
        line: (Goal, Option<&Counts>),
        most: usize,
        confirm: Confirm,
    ) -> Result<Option<usize>> {
        let (fit, (goal, counts)) = (self.hypothesis.fit(), line);
        match (fit.panel(), self.tangent) {
            (Some(panel), _) => self.of_panel(panel, line, most),
            (_, Some(tangent)) => {
                let test = counts.map(|counts| (goal, counts));
                self.of_least_squares((tangent, goal.full.estimate), test, most).map(Some)
            }
            _ => self.of_arrays(line, most, confirm),
        }
    }

    /// No smaller set reaches the `goal`, or leaves it in doubt. The result is at most `most + 1`.
    pub fn lower_bound(self, goal: Goal, most: usize, confirm: Confirm) -> Result<Option<usize>> {
        if !self.is_affordable() {
            return Ok(None);
        } else if goal.change == Change::Sign {
            return self.of_line((goal, None), most, confirm);
        }
        let counts = Counts::new(self.hypothesis);
        let found = counts.map(|x| self.of_line((goal, Some(&x)), most, confirm)).transpose()?;
        match found.flatten() {
            // The sign must flip on the way, and no set is passed over that may flip it.
            None if goal.change == Change::Opposite => {
                let sign = Goal::new(Change::Sign, goal.full, goal.margins);
                self.of_line((sign, None), most, &mut |_| Ok((Verdict::Reversed, Work::NONE)))
            }
            found => Ok(found),
        }
    }
}
