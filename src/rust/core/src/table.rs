//! Result columns that live in the caller's memory and are filled by many threads.

use std::sync::{Mutex, PoisonError};

use crate::error::{check_length, Result};
use crate::status::Status;

const PAGE: usize = 1024;
/// The status of an entry that has not been written.
const UNWRITTEN: i32 = 0;

struct Page<'a> {
    columns: Vec<&'a mut [f64]>,
    status: &'a mut [i32],
}

/// Numeric columns and a status, with one entry for each unit.
///
/// A status is written as its position in [`Status::ALL`], counted from 1.
pub struct Table<'a> {
    pages: Vec<Mutex<Page<'a>>>,
    shape: (usize, usize),
    missing: f64,
}

impl<'a> Table<'a> {
    /// Wraps the caller's storage. Any NaN is written as `missing`.
    pub fn new(columns: Vec<&'a mut [f64]>, status: &'a mut [i32], missing: f64) -> Result<Self> {
        let shape = (status.len(), columns.len());
        status.fill(UNWRITTEN);
        let mut pages: Vec<Page> =
            status.chunks_mut(PAGE).map(|status| Page { columns: Vec::new(), status }).collect();
        for column in columns {
            check_length("a result column", column.len(), shape.0)?;
            for (page, part) in pages.iter_mut().zip(column.chunks_mut(PAGE)) {
                page.columns.push(part);
            }
        }
        Ok(Self { pages: pages.into_iter().map(Mutex::new).collect(), shape, missing })
    }

    /// Gives each of [`Status::ALL`] the caller's code for it. Any entry that was never written
    /// is marked as missing, so that it cannot pass for a number.
    pub fn finish(self, codes: &[i32], missing_code: i32) {
        for page in self.pages {
            let Page { mut columns, status } =
                page.into_inner().unwrap_or_else(PoisonError::into_inner);
            for (k, code) in status.iter_mut().enumerate() {
                if *code == UNWRITTEN {
                    *code = missing_code;
                    columns.iter_mut().for_each(|cells| cells[k] = self.missing);
                } else {
                    *code = codes[*code as usize - 1];
                }
            }
        }
    }

    pub(crate) fn expect_shape(&self, units: usize, columns: usize) -> Result<()> {
        check_length("a result column", self.shape.0, units)?;
        check_length("the list of result columns", self.shape.1, columns)
    }

    /// Fills the entries of `units`. The closures take a position in `units`, and a column.
    pub(crate) fn put(
        &self,
        units: &[usize],
        status: impl Fn(usize) -> Status,
        value: impl Fn(usize, usize) -> f64,
    ) {
        let mut first = 0;
        for run in units.chunk_by(|a, b| a / PAGE == b / PAGE) {
            let mut page = self.pages[run[0] / PAGE].lock().unwrap_or_else(PoisonError::into_inner);
            for (column, cells) in page.columns.iter_mut().enumerate() {
                for (k, unit) in run.iter().enumerate() {
                    let number = value(first + k, column);
                    cells[unit % PAGE] = if number.is_nan() { self.missing } else { number };
                }
            }
            for (k, unit) in run.iter().enumerate() {
                page.status[unit % PAGE] = status(first + k) as i32 + 1;
            }
            first += run.len();
        }
    }
}
