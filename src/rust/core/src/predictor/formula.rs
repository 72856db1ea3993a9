//! A predictor compiled from a formula: a list of steps, each of which uses only earlier ones.
//!
//! Derivatives are carried forward through the steps, along the current coordinates, for a block of
//! rows at a time.

use super::operation::{times, Operation, Partials};
use super::{Depth, Predictor, PredictorHessian, PredictorValues, Shape};
use crate::error::{check_filled, check_finite, check_indices, check_length, Result};
use crate::kernel::triangle::{triangle_size, unpack};
use crate::kernel::{dot, Control, Matrix, Vector};

/// About how many numbers to hold for a block, so that they stay in cache.
const IN_CACHE: usize = 16_000;

/// One step of a formula.
#[derive(Clone)]
pub enum Instruction<'a> {
    /// A value for each row, or one for all of them.
    Data(&'a [f64]),
    /// The position of a parameter for each row, or one for all of them.
    Parameter(Vec<usize>),
    /// An operation on two earlier steps. One that takes a single number ignores the second.
    Apply(Operation, usize, usize),
}

/// A formula, whose value is that of its last step.
#[derive(Clone)]
pub struct Formula<'a> {
    steps: Vec<Instruction<'a>>,
    /// Whether each step depends on the parameters.
    varies: Vec<bool>,
    rows: usize,
    limits: Vec<(f64, f64)>,
    origin: Vector,
    map: Matrix,
}

/// Each step's value and then its derivatives, for some rows. Each of those is a run of `height`.
struct Registers {
    numbers: Vec<f64>,
    partials: Vec<Partials>,
    height: usize,
    /// How many runs each step has.
    runs: usize,
}

struct FormulaHessian<'a> {
    formula: &'a Formula<'a>,
    parameters: Vector,
}

impl PredictorHessian for FormulaHessian<'_> {
    fn add(&self, row: usize, weight: f64, sum: &mut Matrix) {
        self.add_all(&mut std::iter::once((row, weight)), sum);
    }

    fn add_all(&self, rows: &mut dyn Iterator<Item = (usize, f64)>, sum: &mut Matrix) {
        let (formula, p) = (self.formula, sum.nrows());
        let (rows, weights): (Vec<usize>, Vec<f64>) = rows.unzip();
        let runs = 1 + p + triangle_size(p);
        let height = (IN_CACHE / (formula.steps.len() * runs)).min(rows.len()).max(1);
        let (mut block, mut triangle) = (formula.block(height, runs), vec![0.0; triangle_size(p)]);
        for (rows, weights) in rows.chunks(height).zip(weights.chunks(height)) {
            let seconds = formula.run(&self.parameters, rows, &mut block).chunks_exact(rows.len());
            for (entry, run) in triangle.iter_mut().zip(seconds.skip(1 + p)) {
                *entry += dot(run, weights);
            }
        }
        *sum += unpack(&triangle, p);
    }
}

fn entry<T: Copy>(values: &[T], row: usize) -> T {
    values[if values.len() == 1 { 0 } else { row }]
}

/// Writes the derivatives of a step from its `partials` and those of its two `operands`, which are
/// `None` if they do not vary. `out` begins at the first derivative.
fn chain(out: &mut [f64], partials: &[Partials], operands: [Option<&[f64]>; 2], p: usize) {
    let height = partials.len();
    out.fill(0.0);
    for (side, operand) in operands.into_iter().enumerate() {
        for (out, run) in
            out.chunks_exact_mut(height).zip(operand.unwrap_or_default().chunks_exact(height))
        {
            for ((out, &x), partials) in out.iter_mut().zip(run).zip(partials) {
                *out += times(partials[1 + side], x);
            }
        }
    }
    let pairs = (0..p).flat_map(|j| (0..=j).map(move |k| (j, k)));
    for ((j, k), out) in pairs.zip(out.chunks_exact_mut(height).skip(p)) {
        for (first, second) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let (Some(a), Some(b)) = (operands[first], operands[second]) else { continue };
            for (i, out) in out.iter_mut().enumerate() {
                *out += times(
                    partials[i][3 + first + second],
                    times(a[j * height + i], b[k * height + i]),
                );
            }
        }
    }
}

impl<'a> Formula<'a> {
    /// The predictor about `estimate`. It is undefined outside each parameter's `limits`.
    pub fn new(
        steps: Vec<Instruction<'a>>,
        rows: usize,
        estimate: &[f64],
        limits: Vec<(f64, f64)>,
    ) -> Result<Self> {
        let (p, mut varies) = (estimate.len(), Vec::with_capacity(steps.len()));
        check_filled("the estimate", p)?;
        check_filled("the response", rows)?;
        check_filled("the formula", steps.len())?;
        check_finite("the estimate", estimate, p)?;
        check_length("the list of limits", limits.len(), p)?;
        let check_size =
            |size: usize| check_length("a variable", size, if size == 1 { 1 } else { rows });
        for step in &steps {
            varies.push(match step {
                Instruction::Data(values) => check_size(values.len()).map(|()| false)?,
                Instruction::Parameter(positions) => check_size(positions.len())
                    .and(check_indices("the parameters", positions, p))
                    .map(|()| true)?,
                &Instruction::Apply(_, a, b) => check_indices("the steps", &[a, b], varies.len())
                    .map(|()| varies[a] || varies[b])?,
            });
        }
        let (origin, map) = (Vector::from_column_slice(estimate), Matrix::identity(p, p));
        Ok(Self { steps, varies, rows, limits, origin, map })
    }

    fn block(&self, height: usize, runs: usize) -> Registers {
        Registers {
            numbers: vec![0.0; self.steps.len() * runs * height],
            partials: Vec::with_capacity(height),
            height,
            runs,
        }
    }

    /// The runs of the last step, for at most a block of `rows`.
    fn run<'b>(&self, parameters: &Vector, rows: &[usize], block: &'b mut Registers) -> &'b [f64] {
        let (height, size, p) = (rows.len(), block.runs * rows.len(), self.origin.len());
        for (position, step) in self.steps.iter().enumerate() {
            let (earlier, rest) = block.numbers.split_at_mut(position * size);
            let (values, derivatives) = rest[..size].split_at_mut(height);
            match step {
                Instruction::Data(data) => {
                    values.iter_mut().zip(rows).for_each(|(value, &row)| *value = entry(data, row));
                    derivatives.fill(0.0);
                }
                Instruction::Parameter(positions) => {
                    values
                        .iter_mut()
                        .zip(rows)
                        .for_each(|(value, &row)| *value = parameters[entry(positions, row)]);
                    derivatives.fill(0.0);
                    for (run, along) in derivatives
                        .chunks_exact_mut(height)
                        .zip(self.map.as_slice().chunks_exact(p))
                    {
                        run.iter_mut()
                            .zip(rows)
                            .for_each(|(x, &row)| *x = along[entry(positions, row)]);
                    }
                }
                &Instruction::Apply(operation, a, b) => {
                    let [left, right] =
                        [a, b].map(|step| earlier[step * size..][..size].split_at(height));
                    block.partials.clear();
                    block.partials.extend(
                        left.0
                            .iter()
                            .zip(right.0)
                            .map(|(&x, &y)| operation.at(x, y, self.varies[b])),
                    );
                    values
                        .iter_mut()
                        .zip(&block.partials)
                        .for_each(|(value, partials)| *value = partials[0]);
                    let operands =
                        [self.varies[a].then_some(left.1), self.varies[b].then_some(right.1)];
                    chain(derivatives, &block.partials, operands, p);
                }
            }
        }
        &block.numbers[(self.steps.len() - 1) * size..][..size]
    }

    fn values(&self, t: &[f64], rows: Option<&[usize]>, depth: Depth) -> PredictorValues<'_> {
        let (count, p) = (rows.map_or(self.rows, <[usize]>::len), t.len());
        let parameters = &self.origin + &self.map * Vector::from_column_slice(t);
        let width = if depth == Depth::Value { 0 } else { p };
        let height = (IN_CACHE / (self.steps.len() * (1 + width))).clamp(8, 256).min(count.max(1));
        let (mut block, mut some) = (self.block(height, 1 + width), Vec::with_capacity(height));
        let (mut eta, mut gradient) =
            (Vec::with_capacity(count), Vec::with_capacity(count * width));
        for first in (0..count).step_by(block.height) {
            some.clear();
            some.extend((first..count.min(first + height)).map(|k| rows.map_or(k, |rows| rows[k])));
            let (values, derivatives) =
                self.run(&parameters, &some, &mut block).split_at(some.len());
            eta.extend_from_slice(values);
            for i in 0..some.len() {
                gradient.extend(derivatives.iter().skip(i).step_by(some.len()));
            }
        }
        if !parameters.iter().zip(&self.limits).all(|(x, (low, high))| low <= x && x <= high) {
            eta.fill(f64::NAN);
        }
        let hessian = (depth == Depth::Curvature).then(|| {
            Box::new(FormulaHessian { formula: self, parameters }) as Box<dyn PredictorHessian>
        });
        PredictorValues { eta: eta.into(), gradient: gradient.into(), dimension: p, hessian }
    }
}

impl Predictor for Formula<'_> {
    fn size(&self) -> (usize, usize) {
        (self.rows, self.origin.len())
    }

    fn at(&self, t: &[f64], depth: Depth) -> Result<PredictorValues<'_>> {
        Ok(self.values(t, None, depth))
    }

    fn some_at(&self, t: &[f64], indices: &[usize]) -> Option<PredictorValues<'_>> {
        Some(self.values(t, Some(indices), Depth::Gradient))
    }

    fn rebase(&mut self, _: &Control, shift: &Vector, map: &Matrix) -> Result<()> {
        self.origin += &self.map * shift;
        self.map = &self.map * map;
        Ok(())
    }

    fn copied(&self) -> Box<dyn Predictor + '_> {
        Box::new(self.clone())
    }

    fn shape(&self) -> Shape<'_> {
        Shape::Smooth
    }
}
