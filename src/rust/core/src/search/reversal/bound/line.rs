//! Whether any refit in a region can reach the line that the goal draws.

use super::counts::{Constants, Counts, Recipe};
use super::form::Form;
use super::region::{Region, Sets};
use super::scores::{Scores, Terms};
use crate::kernel::{dot, Rows};
use crate::search::reversal::goal::Goal;
use crate::units::Units;

/// A goal, for a target that is positive and whose gradient has length 1.
#[derive(Clone, Copy)]
pub struct Line {
    pub goal: Goal,
    /// The target's value.
    pub distance: f64,
    /// The length that its gradient had.
    pub length: f64,
}

/// A bound on a refit's variance from above if its argument is 1, and from below if that is -1.
pub type Variances<'a> = &'a dyn Fn(f64) -> Form;

impl Line {
    /// Whether every one of the `sets` is proved to stay clear of it, margin and all. Each unit
    /// takes its `gain` from the target, to first order. A test has its least and greatest critical
    /// value, and its variances.
    pub fn is_clear(
        self,
        (sets, region): (Sets, &Region),
        gains: &[f64],
        test: Option<([f64; 2], Variances)>,
    ) -> bool {
        let (side, margins) = (self.goal.side(), self.goal.margins);
        // A form that is above the line's distance from 0, signed so that the goal is to reach 0.
        let to_line = match test {
            None => {
                let margin = margins.sign * self.goal.scale / self.length;
                Form::linear(margin, vec![0.0; gains.len()])
            }
            Some(([_, critical], variances)) if side < 0.0 => {
                // A root lies under its tangent.
                let (variance, critical) = (variances(1.0), critical * (1.0 + margins.test));
                let root = variance.base.sqrt();
                let mut tangent = variance.times(0.5 * critical / root);
                tangent.base += 0.5 * critical * root;
                tangent
            }
            Some(([critical, _], variances)) => {
                // It lies over its chord.
                let (variance, critical) = (variances(-1.0), critical * (1.0 - margins.test));
                let ends = [-variance.times(-1.0).largest(sets), variance.clone().largest(sets)];
                let [low, high] = ends.map(|end| if end < 0.0 { 0.0 } else { end.sqrt() });
                let mut chord = variance.times(-critical / (low + high));
                chord.base -= critical * low * high / (low + high);
                chord
            }
        };
        let is_clear = |push: f64| {
            let remainder = region.remainders[usize::from(push > 0.0)] + region.rounding;
            let each = gains.iter().map(|gain| -push * gain).collect();
            let pushed = Form::linear(push * self.distance + remainder, each);
            pushed.plus(1.0, &to_line).largest(sets) < 0.0
        };
        is_clear(-1.0) && (!self.goal.is_gain() || is_clear(1.0))
    }
}

/// A bound on the inverse information from one `side`, given each unit's `z' z`.
pub fn inverse_information(region: &Region, shares: &[f64], side: f64) -> Form {
    let beyond = region.variance[usize::from(side > 0.0)] + region.relative_rounding;
    Form::linear(1.0 + side * beyond, shares.to_vec())
}

/// For HC2 and HC3, what multiplies each row's score. It is 0 for a row that is fitted exactly.
pub fn scales(counts: Option<&Counts>, whole: Rows, is_alone: &[bool]) -> Vec<f64> {
    let power = match counts.map(|counts| &counts.recipe) {
        Some(Recipe::Scores(_, power)) => f64::from(*power),
        _ => 0.0,
    };
    let scale = |(row, &is_alone): (&[f64], &bool)| match is_alone {
        true => 0.0,
        false => (1.0 - dot(row, row)).powf(-0.5 * power),
    };
    whole.iter().zip(is_alone).map(scale).collect()
}

/// A line, and all that its test needs of one fit.
pub struct Judge<'a> {
    line: Line,
    terms: Terms<'a>,
    counts: Option<&'a Counts<'a>>,
    /// Each unit's `z' r`, `z' z` and `r' r`.
    sums: [Vec<f64>; 3],
    scales: &'a [f64],
    scores: Vec<Scores<'a>>,
}

impl<'a> Judge<'a> {
    /// A test has `counts`. `alone` has each row as a unit.
    pub fn new(
        line: Line,
        terms: Terms<'a>,
        counts: Option<&'a Counts<'a>>,
        (scales, alone): (&'a [f64], &'a Units),
    ) -> Self {
        let Terms { weights: z, residuals: r, units, .. } = terms;
        let sums = [(z, r), (z, z), (r, r)].map(|(x, y)| {
            let sum = |unit: usize| units.rows(&unit).iter().map(|&k| x[k] * y[k]).sum();
            (0..units.count()).map(sum).collect()
        });
        let clusterings = match counts.map(|counts| &counts.recipe) {
            Some(Recipe::Scores(all, _)) if all.is_empty() => vec![alone],
            Some(Recipe::Scores(all, _)) => all.clone(),
            _ => Vec::new(),
        };
        let scores = clusterings.into_iter().map(|x| Scores::new(terms, x, scales)).collect();
        Self { line, terms, counts, sums, scales, scores }
    }

    /// The product of the inverse information and the residual sum of squares, from one `side`.
    fn with_squares(&self, sets: Sets, region: &Region, side: f64) -> Form {
        let ([_, shares, own], r) = (&self.sums, self.terms.residuals);
        let inverse = inverse_information(region, shares, side);
        let fall = if side > 0.0 { 0.0 } else { region.squares.map_or(f64::NAN, |x| x[1]) };
        let whole = (dot(r, r).sqrt() + side * region.rounding).max(0.0).powi(2) - fall;
        // The product of the two sums is left out above, and is held at its largest below.
        let least = whole - if side > 0.0 { 0.0 } else { sets.largest_sum(own.iter().copied()) };
        let each = shares.iter().zip(own).map(|(z, r)| least * z - inverse.base * r).collect();
        let is_sound = least >= 0.0 && inverse.base >= 0.0;
        Form::linear(if is_sound { inverse.base * whole } else { f64::NAN }, each)
    }

    /// The most that new leverages multiply a sum of squared scores by, on one `side`.
    fn leverage_factor(&self, region: &Region, power: i32, side: f64) -> f64 {
        if power == 0 || (side < 0.0 && region.bends.is_empty()) {
            return 1.0;
        } else if region.moves.is_none() {
            return f64::NAN;
        }
        // The share of 1 less its leverage that a row can lose, or else gain.
        let share = |(row, values): (usize, &[f64])| {
            let growth = (1.0 + region.bends.get(row).unwrap_or(&0.0)) / region.least - 1.0;
            let leverage = dot(values, values) * self.scales[row].powf(2.0 / f64::from(power));
            leverage * if side > 0.0 { growth } else { 1.0 }
        };
        let most = Sets::of_up_to(1).largest_sum(self.terms.rows.iter().enumerate().map(share));
        Some(1.0 - side * most).filter(|&left| left > 0.0).map_or(f64::NAN, |x| x.powi(-power))
    }

    fn variance(&self, (sets, region): (Sets, &Region), factors: &[[f64; 2]], side: f64) -> Form {
        let end = |factors: [f64; 2], side: f64| factors[usize::from(side > 0.0)];
        let power = match self.counts.map(|counts| &counts.recipe) {
            Some(Recipe::Scores(_, power)) => *power,
            Some(Recipe::Squares) => {
                return self.with_squares(sets, region, side).times(end(factors[0], side))
            }
            _ => {
                return inverse_information(region, &self.sums[1], side)
                    .times(end(factors[0], side))
            }
        };
        let none = Form::linear(0.0, vec![0.0; self.sums[0].len()]);
        self.scores.iter().zip(factors).fold(none, |sum, (scores, &factors)| {
            // A clustering that is taken away is bounded from the other side.
            let side = side * factors[0].signum();
            let factor = end(factors, side) * self.leverage_factor(region, power, side);
            sum.plus(factor, &scores.form(sets, region, side))
        })
    }

    /// Whether no set of up to this `size` reaches the line. None costs the design more than this
    /// many `parameters`.
    pub fn rules_out(&self, size: usize, region: &Region, parameters: usize) -> bool {
        let (sets, gains) = (Sets::of_up_to(size), &self.sums[0]);
        let Some(counts) = self.counts else {
            return self.line.is_clear((sets, region), gains, None);
        };
        let Constants { critical, factors } = counts.constants(sets, parameters);
        let variances = |side: f64| self.variance((sets, region), &factors, side);
        self.line.is_clear((sets, region), gains, Some((critical, &variances)))
    }
}
