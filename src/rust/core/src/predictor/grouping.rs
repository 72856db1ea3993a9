//! Chooses the blocks of a design with factors: groups of rows that span few directions.
//!
//! Within one level of a factor, all of that factor's columns are multiples of one vector: a
//! constant, or the covariate that the factor interacts with.

use super::column::Column;

/// Blocks must cut the cost of a series at least this much.
const GAIN: f64 = 3.0;
/// With fewer rows than this, nothing is slow.
const FEW_ROWS: usize = 100;
const CONSTANT: &[f64] = &[1.0];

/// Groups of rows, and the columns that span the design within each.
pub struct Grouping<'a> {
    /// Each row's block.
    pub labels: Vec<usize>,
    /// One row of each block.
    pub firsts: Vec<usize>,
    pub local: Vec<Column<'a>>,
    /// For each of the design's columns, the local one of which it is a multiple, and whether the
    /// multiple is its value at the block's level. If not, the multiple is 1.
    pub sources: Vec<(usize, bool)>,
}

fn is_same<T>(a: &[T], b: &[T]) -> bool {
    std::ptr::eq(a, b)
}

/// The distinct factors among the columns.
fn factors<'a>(columns: &[Column<'a>]) -> Vec<&'a [i32]> {
    let mut factors: Vec<&[i32]> = Vec::new();
    for column in columns {
        match column {
            Column::Coded(coded) if !factors.iter().any(|known| is_same(known, coded.levels)) => {
                factors.push(coded.levels)
            }
            _ => {}
        }
    }
    factors
}

impl<'a> Grouping<'a> {
    fn new(labels: Vec<usize>, firsts: Vec<usize>, columns: &[Column<'a>]) -> Self {
        let mut fixed = factors(columns);
        fixed.retain(|levels| levels.iter().zip(&labels).all(|(&x, &k)| x == levels[firsts[k]]));
        let mut local: Vec<Column> = Vec::new();
        let source = |column: &Column<'a>| {
            let (multiplier, by_level) = match *column {
                Column::Coded(coded) if fixed.iter().any(|known| is_same(known, coded.levels)) => {
                    (Column::Values(coded.times.unwrap_or(CONSTANT)), true)
                }
                other => (other, false),
            };
            let is_known = |known: &Column| match (known, multiplier) {
                (Column::Values([a]), Column::Values([b])) => a == b,
                (Column::Values(a), Column::Values(b)) => is_same(a, b),
                _ => false,
            };
            let position = local.iter().position(is_known).unwrap_or_else(|| {
                local.push(multiplier);
                local.len() - 1
            });
            (position, by_level)
        };
        let sources = columns.iter().map(source).collect();
        Self { labels, firsts, local, sources }
    }

    /// These blocks, each cut by one more factor, unless their maps would outgrow the design.
    fn crossed(&self, levels: &[i32], columns: &[Column<'a>]) -> Option<Self> {
        let count = usize::try_from(*levels.iter().max()?).ok()?;
        let cells = count.checked_mul(self.firsts.len()).filter(|&x| x <= 4 * levels.len())?;
        let (mut numbers, mut firsts) = (vec![usize::MAX; cells], Vec::new());
        let mut labels = Vec::with_capacity(levels.len());
        for (row, (&level, &label)) in levels.iter().zip(&self.labels).enumerate() {
            let number =
                &mut numbers[label * count + usize::try_from(level).ok()?.checked_sub(1)?];
            if *number == usize::MAX {
                *number = firsts.len();
                firsts.push(row);
            }
            labels.push(*number);
        }
        let crossed = Self::new(labels, firsts, columns);
        (crossed.firsts.len() * crossed.local.len() <= levels.len()).then_some(crossed)
    }

    /// About how many operations a series takes for one point.
    fn cost(&self) -> f64 {
        let [blocks, r, p] =
            [self.firsts.len(), self.local.len(), self.sources.len()].map(|x| x as f64);
        blocks * (2.0 * r * p + r.powi(4) / 6.0)
    }

    /// The best blocks, if any are much better than none. The columns must have `rows` rows.
    pub fn choose(columns: &[Column<'a>], rows: usize) -> Option<Self> {
        let factors = factors(columns);
        if factors.is_empty() || rows < FEW_ROWS || columns.len() < 16 {
            return None;
        }
        let mut best = Self::new(vec![0; rows], vec![0], columns);
        let dense = best.cost();
        while let Some(better) = factors
            .iter()
            .filter_map(|levels| best.crossed(levels, columns))
            .min_by(|a, b| a.cost().total_cmp(&b.cost()))
            .filter(|crossed| crossed.cost() < best.cost())
        {
            best = better;
        }
        (GAIN * best.cost() <= dense).then_some(best)
    }
}
