//! Series for a design with large factors, one for each block of rows.
//!
//! A deletion moves its own block by O(1 / n_g) and the others by O(1 / n). So each block has a
//! series in its own few coordinates, with a bound of its own, and a unit evaluates exactly only
//! the blocks that it moves too far. See "Factors" in docs/mathematics.md.

mod polynomials;
mod variances;

pub use polynomials::BlockSeries;
pub use variances::BlockVariances;

use crate::error::{Error, Result};
use crate::interface::{
    Blocks, BoxedLikelihood, Contribution, Information, Model, Removal, Summands, Totals,
};
use crate::kernel::{map_each, product, Matrix, Rows};
use crate::predictor::{Blocked, Linear, Shape};

/// Added to a block's information, relative to its trace, since its rows may span fewer directions.
const RIDGE: f64 = 1e-10;
/// The radius first tried for a block of one row, in typical residuals. Steps shrink with the root
/// of the number of rows.
const WIDEST: f64 = 30.0;
const NO_PARTS: Error = Error::Undefined("its likelihood is not a sum over blocks of rows");

/// The rows of one block, in coordinates where their expected information is at most the identity.
struct Block<'a> {
    rows: &'a [usize],
    likelihood: BoxedLikelihood<'a>,
    predictor: Linear<'a>,
}

/// All the blocks.
struct Whitened<'a> {
    model: Model<'a>,
    design: &'a Blocked<'a>,
    blocks: Vec<Block<'a>>,
    /// From the model's coordinates to each block's, one below another. The columns are
    /// orthonormal, but for the ridge.
    maps: Vec<f64>,
}

impl Block<'_> {
    fn summands(&self) -> Result<Box<dyn Summands + '_>> {
        self.likelihood.summands(Shape::Linear(&self.predictor)).ok_or(NO_PARTS)
    }

    /// Its totals at `s`. Its score is added to `score`.
    fn evaluate(&self, s: &[f64], removal: Removal, score: &mut [f64]) -> Result<Totals> {
        let mut values = self.predictor.values(s).into_owned();
        let totals = self.likelihood.evaluate(0, &mut values, removal)?;
        self.predictor.rows().add_combinations(Rows::new(&values, values.len()), score);
        Ok(totals)
    }

    fn information(&self, s: &[f64], removal: Removal, kind: Information) -> Result<Matrix> {
        let weights = self.likelihood.diagonal().ok_or(NO_PARTS)?.row_weights(
            &self.predictor.values(s),
            removal,
            kind,
        )?;
        Ok(self.predictor.rows().gram(|row| weights[row]))
    }

    /// What `expand` gives at the widest radius that is of use, and that radius. It also gives the
    /// relative error there, which is of no use above `most`.
    fn within_radius<T>(
        &self,
        residual: f64,
        most: f64,
        mut expand: impl FnMut(f64) -> (T, f64),
    ) -> Option<(T, f64)> {
        let mut radius = WIDEST * residual / (self.rows.len() as f64).sqrt();
        for _ in 0..10 {
            let (found, error) = expand(radius);
            if error <= most {
                return Some((found, radius));
            }
            radius *= (most / error).cbrt().clamp(0.1, 0.7).max(0.1);
        }
        None
    }
}

impl<'a> Whitened<'a> {
    fn new(model: Model<'a>, Blocks { design, likelihood }: Blocks<'a>) -> Result<Self> {
        let (r, local) = (design.width(), design.local());
        let numbers: Vec<usize> = (0..design.blocks().count()).collect();
        let whiten = |&number: &usize| {
            let rows = design.blocks().group(number);
            let likelihood = likelihood.part(rows, rows.len()).ok_or(NO_PARTS)?.likelihood;
            let base: Vec<f64> = rows.iter().map(|&row| local.base()[row]).collect();
            let given: Vec<f64> =
                rows.iter().flat_map(|&row| local.rows().row(row)).copied().collect();
            let weights = likelihood.diagonal().ok_or(NO_PARTS)?.row_weights(
                &base,
                Removal::default(),
                Information::Expected,
            )?;
            let information = Rows::new(&given, r).gram(|row| weights[row]);
            let ridge = Matrix::identity(r, r) * (RIDGE * information.trace()).max(1e-200);
            let root =
                (information + ridge).cholesky().ok_or(Error::OutOfRange)?.unpack().transpose();
            let inverse =
                root.solve_upper_triangular(&Matrix::identity(r, r)).ok_or(Error::OutOfRange)?;
            let whitened = Rows::new(&given, r).times(&inverse);
            let counts = |row: usize| f64::from(likelihood.counts(row));
            let predictor = Linear::tangent(base, Rows::new(&whitened, r), counts);
            let mut map = vec![0.0; r * model.dimension()];
            for (out, row) in
                map.chunks_exact_mut(model.dimension()).zip(root.transpose().column_iter())
            {
                design.lift(number, row.as_slice(), out);
            }
            Ok((Block { rows, likelihood, predictor }, map))
        };
        let (blocks, maps): (Vec<_>, Vec<_>) =
            map_each(model.control, &numbers, whiten)?.into_iter().unzip();
        Ok(Self { model, design, blocks, maps: maps.concat() })
    }

    fn width(&self) -> usize {
        self.design.width()
    }

    fn maps(&self) -> Rows<'_> {
        Rows::new(&self.maps, self.model.dimension())
    }

    fn map(&self, block: usize) -> Rows<'_> {
        self.maps().part(block * self.width()..(block + 1) * self.width())
    }

    /// The blocks that hold any of the sorted `rows`, each with their positions in it.
    fn touched_by(&self, rows: &[usize]) -> Vec<(usize, Vec<usize>)> {
        let mut touched = self.design.split(rows);
        for (block, own) in &mut touched {
            own.iter_mut()
                .for_each(|row| *row = self.blocks[*block].rows.partition_point(|x| x < row));
        }
        touched
    }

    /// Every block's coordinates at each of `points`: a row for a coordinate, a column for a point.
    fn spread(&self, points: Rows) -> Vec<f64> {
        product(self.maps().view(), points.view().t())
    }

    /// The sum over blocks of each column of `local`, in the model's coordinates.
    fn gather(&self, local: Rows) -> Vec<f64> {
        product(local.view().t(), self.maps().view())
    }

    /// One block's coordinates, from one column of a [`Whitened::spread`].
    fn point_in(&self, block: usize, spread: Rows, column: usize) -> Vec<f64> {
        (block * self.width()..(block + 1) * self.width()).map(|j| spread.row(j)[column]).collect()
    }

    /// Adds to `loss` the information that one block has lost.
    fn add_loss(&self, block: usize, lost: Matrix, loss: &mut Contribution) {
        let mut local = Contribution::default();
        local.reset(self.width());
        local.add_matrix(lost);
        loss.add_lifted(&local, self.map(block));
    }
}

/// The positions of a unit's rows in one block, among those `touched`.
fn removal_in(touched: &[(usize, Vec<usize>)], block: usize) -> Removal<'_> {
    let found = touched.binary_search_by_key(&block, |(number, _)| *number);
    Removal::of(found.map_or(&[], |position| &touched[position].1))
}
