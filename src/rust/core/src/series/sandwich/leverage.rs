//! How a deletion changes HC2 and HC3 through the other rows' leverages.
//!
//! The series holds each row's factor `(1 - h)^-k`. The change in those is found to first order,
//! with a bound on the rest. See "Leverages" in docs/mathematics.md.

use super::bounded::Bounded;
use super::clusters::root_forms;
use super::rows::RowSource;
use crate::error::Result;
use crate::inference::sandwich::FULL_LEVERAGE;
use crate::inference::variance::UNINVOLVED;
use crate::kernel::probe::greatest;
use crate::kernel::{dot, Matrix, Rows};

/// The bounds need every row to keep this much of `1 - h`, and the unit to leave this much of the
/// information.
const KEPT: f64 = 0.8;
const LEFT: f64 = 0.5;

/// Bounds the sum over rows of `v` times the squared change in the leverage, over the leverage.
struct Spread {
    /// For each row, the sum over all rows of `v` times their squared entry of the hat matrix.
    reach: Vec<f64>,
    /// The form in `t` that bounds the part from the changes in the weights.
    form: Matrix,
}

/// The terms of one target.
struct TargetLeverages {
    /// For each row: what its deletion adds through the other rows, and its own term times
    /// `h / (1 - h)`.
    rows: Vec<[f64; 2]>,
    /// The gradient in `t`.
    gradient: Vec<f64>,
    spread: Spread,
}

pub struct Leverages {
    pub power: i32,
    pub values: Vec<f64>,
    /// The greatest relative change in a weight, at the edge of the region.
    unsteadiness: f64,
    /// Bounds the greatest relative change in `1 - h`.
    spread: Spread,
    targets: Vec<TargetLeverages>,
    /// The information of the rows of leverage 1, if there are any.
    undefined: Option<Matrix>,
}

/// One unit, as the bounds see it.
#[derive(Clone, Copy)]
pub struct Shifted<'a> {
    pub rows: &'a [usize],
    /// The target's solution, and its model-based variance.
    pub solution: &'a [f64],
    pub variance: f64,
    /// Its depth in the region.
    pub depth: f64,
    /// A bound on the norm of the change in the scores.
    pub shift: f64,
}

/// `1 / (1 - h)`, or 0 for a row whose term is left out.
fn inflation(leverage: f64) -> f64 {
    if leverage < FULL_LEVERAGE {
        (1.0 - leverage).recip()
    } else {
        0.0
    }
}

/// The factor on the term of a row with this `leverage`.
pub fn leverage_factor(leverage: f64, power: i32) -> f64 {
    inflation(leverage).powi(power)
}

/// For each row, the sum over all rows of `v` times their squared entry of the hat matrix.
fn reach_of(source: &RowSource, v: impl Fn(usize) -> f64) -> Result<Vec<f64>> {
    let weight = |row: usize| source.series[row].weight[0];
    let forms = source.design.quadratic_forms(&source.gram(|row| v(row) * weight(row))?);
    Ok(forms.into_iter().enumerate().map(|(row, form)| weight(row) * form).collect())
}

impl Spread {
    fn new(source: &RowSource, leverages: &[f64], v: impl Fn(usize) -> f64) -> Result<Self> {
        let reach = reach_of(source, &v)?;
        let form = source.gram(|row| match source.series[row] {
            series if series.weight_rate() == 0.0 => 0.0,
            series => {
                let second = series.weight_rate().powi(2) + series.weight[2] / series.weight[0];
                second * (reach[row].abs() + v(row) * leverages[row])
            }
        })?;
        Ok(Self { reach, form })
    }

    /// The bound without some `rows` whose leverages add up to `own`, given the form's `root`.
    fn at(&self, rows: &[usize], own: f64, root: f64) -> f64 {
        root * root + own * rows.iter().map(|&row| self.reach[row].abs()).sum::<f64>()
    }
}

impl TargetLeverages {
    fn new(source: &RowSource, leverages: &[f64], power: i32, direction: &[f64]) -> Result<Self> {
        let along = source.design.moves(direction);
        let term = |row: usize| {
            leverage_factor(leverages[row], power)
                * (source.series[row].slope[0] * along[row]).powi(2)
        };
        let slope = |row: usize| term(row) * inflation(leverages[row]);
        let with_own = |(row, reach): (usize, f64)| [reach, slope(row) * leverages[row]];
        let rows: Vec<[f64; 2]> =
            reach_of(source, slope)?.into_iter().enumerate().map(with_own).collect();
        let rate = |(row, [others, own]): (usize, &[f64; 2])| match source.series[row].weight {
            [_, 0.0, _] => 0.0,
            [weight, derivative, _] => derivative / weight * (own - others),
        };
        let rates: Vec<f64> = rows.iter().enumerate().map(rate).collect();
        Ok(Self {
            gradient: source.design.combine(&rates).data.into(),
            spread: Spread::new(source, leverages, |row| slope(row) * inflation(leverages[row]))?,
            rows,
        })
    }
}

impl Leverages {
    pub fn new(source: &RowSource, power: i32, directions: Rows) -> Result<Self> {
        let weight = |row: usize| source.series[row].weight[0];
        let values: Vec<f64> =
            (0..source.series.len()).map(|row| weight(row) * source.length(row).powi(2)).collect();
        let undefined =
            source.gram(|row| if values[row] < FULL_LEVERAGE { 0.0 } else { weight(row) })?;
        let of_target = |direction| TargetLeverages::new(source, &values, power, direction);
        Ok(Self {
            power,
            unsteadiness: greatest(source.series.iter().map(|row| row.weight_rate() * row.reach)),
            spread: Spread::new(source, &values, |row| {
                values[row] * inflation(values[row]).powi(2)
            })?,
            targets: directions.iter().map(of_target).collect::<Result<_>>()?,
            undefined: (undefined.trace() > 0.0).then_some(undefined),
            values,
        })
    }

    /// For each of some `units`, whether its target depends on a row of leverage 1.
    fn are_undefined(&self, units: &[Shifted]) -> Vec<bool> {
        let Some(undefined) = &self.undefined else { return vec![false; units.len()] };
        let solutions: Vec<f64> = units.iter().flat_map(|unit| unit.solution).copied().collect();
        let forms = Rows::new(&solutions, undefined.nrows()).quadratic_forms(undefined);
        forms
            .iter()
            .zip(units)
            .map(|(&form, unit)| form > UNINVOLVED.powi(2) * unit.variance)
            .collect()
    }

    /// For each of some `units` at these `points`, the change in one target's sum.
    pub fn changes(&self, target: usize, units: Vec<Shifted>, points: Rows) -> Vec<Bounded> {
        let are_undefined = self.are_undefined(&units);
        let (terms, k) = (&self.targets[target], f64::from(self.power));
        let [all, weighted] = [&self.spread, &terms.spread].map(|x| root_forms(points, &x.form));
        let change = |(j, Shifted { rows, depth, shift, .. }): (usize, Shifted)| {
            if are_undefined[j] {
                return Bounded::UNDEFINED;
            }
            let own: f64 = rows.iter().map(|&row| self.values[row]).sum();
            let [others, own_terms] =
                [0, 1].map(|part| rows.iter().map(|&row| terms.rows[row][part]).sum::<f64>());
            let unsteady = depth * self.unsteadiness;
            let least = (1.0 - unsteady) * (1.0 - own);
            // This turns a bound into one on the squared relative changes in `1 - h`.
            let scale = 3.0 * ((1.0 + unsteady) / least).powi(2);
            let peak = (scale * self.spread.at(rows, own, all[j])).sqrt();
            let bound = terms.spread.at(rows, own, weighted[j]);
            if !(depth <= 1.0 && own <= 1.0 - LEFT && peak <= 1.0 - KEPT) {
                return Bounded::UNKNOWN;
            }
            let curvature = 0.5 * k * (k + 1.0) / (1.0 - peak).powi(self.power + 2);
            let error = (3.0 * k / least + curvature * scale) * bound
                + k * (own_terms * (own + 2.0 * unsteady) + others * unsteady)
                + (k + curvature * peak) * shift * (2.0 * (scale * bound).sqrt() + shift * peak);
            Bounded { value: k * (others + dot(&terms.gradient, points.row(j))), error }
        };
        units.into_iter().enumerate().map(change).collect()
    }
}
