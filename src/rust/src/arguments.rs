//! Typed, borrowed access to the elements of an R list, from any thread.

use extendr_api::prelude::{GetSexp, List, Rinternals, Robj};
use extendr_api::AsTypedSlice;
use fulcrum_core::error::{Error, Result};
use fulcrum_core::kernel::Callback;
use fulcrum_core::predictor::{Coded, Column};
use fulcrum_core::units::Units;

use crate::failure::{Failure, Fallible};
use crate::host::{Function, Host};
use crate::r_api::expand_vectors;

/// The names that a list may have.
pub type Fields = &'static [&'static str];

/// The fields that [`Arguments::units`] reads.
pub const UNITS: Fields = &["members", "sizes"];

/// One of R's objects, in a form that needs no call into R. Its vectors stay in R's memory.
pub enum Element<'a> {
    /// With their number of rows.
    Numbers(&'a [f64], usize),
    Integers(&'a [i32]),
    Flag(bool),
    Texts(Vec<String>),
    Function(Function),
    List(Vec<(&'a str, Element<'a>)>),
    Null,
    Unreadable,
}

impl<'a> Element<'a> {
    /// Reads an argument of an entry point, which keeps all that is in it alive.
    pub fn from_r(list: &'a List, host: &Host) -> Fallible<Self> {
        let list = list.as_robj();
        expand_vectors(list)?;
        Ok(Self::of(list, host))
    }

    fn of(value: &Robj, host: &Host) -> Self {
        if let Some(numbers) = value.as_typed_slice() {
            Self::Numbers(numbers, value.nrows())
        } else if let Some(integers) = value.as_typed_slice() {
            Self::Integers(integers)
        } else if let Some(texts) = value.as_str_vector() {
            Self::Texts(texts.into_iter().map(str::to_owned).collect())
        } else if value.is_function() {
            Self::Function(host.serve_function(value))
        } else if value.is_null() {
            Self::Null
        } else if let Ok(list) = List::try_from(value) {
            Self::List(list.iter().map(|(name, value)| (name, Self::of(&value, host))).collect())
        } else {
            value.as_bool().map_or(Self::Unreadable, Self::Flag)
        }
    }

    fn numbers(&self) -> Option<&'a [f64]> {
        if let Self::Numbers(numbers, _) = self {
            Some(numbers)
        } else {
            None
        }
    }

    fn elements(&self) -> Option<&[(&'a str, Self)]> {
        if let Self::List(elements) = self {
            Some(elements)
        } else {
            None
        }
    }
}

/// A named list from R. It may hold only the declared fields, and only those can be read, so a name
/// that is misspelt in either language is an error. One of the wrong type is reported as empty.
pub struct Arguments<'a> {
    elements: &'a [(&'a str, Element<'a>)],
    declared: Vec<&'static str>,
}

impl<'a> Arguments<'a> {
    pub fn new(list: &'a Element, fields: &[Fields]) -> Fallible<Self> {
        let (elements, declared) = (list.elements().unwrap_or_default(), fields.concat());
        match elements.iter().find(|(name, _)| !declared.contains(name)) {
            Some((name, _)) => Err(Failure::UnknownField((*name).to_owned())),
            None => Ok(Self { elements, declared }),
        }
    }

    fn element(&self, name: &str) -> Option<&'a Element<'a>> {
        assert!(self.declared.contains(&name), "the field `{name}` is not declared");
        let found =
            self.elements.iter().find(|(key, x)| *key == name && !matches!(x, Element::Null));
        found.map(|(_, element)| element)
    }

    pub fn has(&self, name: &str) -> bool {
        self.element(name).is_some()
    }

    fn read<T>(
        &self,
        what: &'static str,
        convert: impl FnOnce(&'a Element<'a>) -> Option<T>,
    ) -> Result<T> {
        self.element(what).and_then(convert).ok_or(Error::Empty { what })
    }

    /// What `read` makes of a field, unless it is absent.
    pub fn optional<T>(
        &self,
        name: &'static str,
        read: impl FnOnce(&Self, &'static str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.has(name).then(|| read(self, name)).transpose()
    }

    pub fn optional_numbers(&self, name: &'static str) -> Result<Option<&'a [f64]>> {
        self.optional(name, Self::numbers)
    }

    pub fn optional_number(&self, name: &'static str) -> Result<Option<f64>> {
        self.optional(name, Self::number)
    }

    /// A list whose `type` is one of `types`, and decides its other fields.
    pub fn part(&self, name: &'static str, types: &[(&str, Fields)]) -> Fallible<Self> {
        let (list, elements) = self.read(name, |list| Some((list, list.elements()?)))?;
        let given = Self { elements, declared: vec!["type"] }.text("type").ok();
        let found = types.iter().find(|(name, _)| given == Some(name));
        Self::new(list, &[&["type"], found.ok_or(unknown("the type of a part of the model"))?.1])
    }

    /// A list with these `fields`, unless it is absent.
    pub fn list(&self, name: &'static str, fields: Fields) -> Fallible<Option<Self>> {
        self.element(name).map(|list| Self::new(list, &[fields])).transpose()
    }

    /// A list of such lists, which is empty if it is absent.
    pub fn lists(&self, name: &'static str, fields: Fields) -> Fallible<Vec<Self>> {
        let all = self.element(name).and_then(Element::elements).unwrap_or_default();
        all.iter().map(|(_, list)| Self::new(list, &[fields])).collect()
    }

    pub fn numbers(&self, name: &'static str) -> Result<&'a [f64]> {
        self.read(name, Element::numbers)
    }

    pub fn number(&self, name: &'static str) -> Result<f64> {
        self.read(name, |element| element.numbers()?.first().copied())
    }

    pub fn integers(&self, name: &'static str) -> Result<&'a [i32]> {
        self.read(name, |x| if let Element::Integers(values) = x { Some(*values) } else { None })
    }

    pub fn counts(&self, name: &'static str) -> Result<Vec<usize>> {
        let count = |(index, &value): (usize, &i32)| {
            usize::try_from(value).map_err(|_| Error::Value { what: name, index })
        };
        self.integers(name)?.iter().enumerate().map(count).collect()
    }

    pub fn count(&self, name: &'static str) -> Result<usize> {
        self.counts(name)?.first().copied().ok_or(Error::Empty { what: name })
    }

    /// R's positions, counted from zero.
    pub fn indices(&self, name: &'static str) -> Result<Vec<usize>> {
        Ok(self.counts(name)?.into_iter().map(|position| position.wrapping_sub(1)).collect())
    }

    /// False if it is absent.
    pub fn flag(&self, name: &'static str) -> Result<bool> {
        let flag = |x: &Element| if let Element::Flag(flag) = x { Some(*flag) } else { None };
        Ok(self.has(name) && self.read(name, flag)?)
    }

    pub fn texts(&self, name: &'static str) -> Result<Vec<&'a str>> {
        let texts =
            self.read(name, |x| if let Element::Texts(all) = x { Some(all) } else { None })?;
        Ok(texts.iter().map(String::as_str).collect())
    }

    pub fn text(&self, name: &'static str) -> Result<&'a str> {
        self.texts(name)?.first().copied().ok_or(Error::Empty { what: name })
    }

    pub fn function(&self, name: &'static str) -> Result<Callback<'a>> {
        self.read(name, |x| if let Element::Function(call) = x { Some(&**call as _) } else { None })
    }

    /// The groups given by `members` and `sizes`, or else each of `rows` rows alone.
    pub fn units(&self, rows: usize) -> Result<Units> {
        match self.optional("members", Self::indices)? {
            Some(members) => Units::from_sizes(&members, &self.counts("sizes")?, rows),
            None => Ok(Units::Rows(rows)),
        }
    }

    /// Every element of a list, as a numeric vector.
    pub fn vectors(&self, name: &'static str) -> Result<Vec<&'a [f64]>> {
        self.read(name, |list| list.elements()?.iter().map(|(_, x)| x.numbers()).collect())
    }

    /// The columns of a list of vectors and of matrices with `rows` rows.
    pub fn columns(&self, name: &'static str, rows: usize) -> Result<Vec<&'a [f64]>> {
        Ok(self.vectors(name)?.into_iter().flat_map(|block| block.chunks(rows.max(1))).collect())
    }

    /// As [`Arguments::columns`], but a list is a term with factors. See R/read-design.R.
    pub fn design(&self, name: &'static str, rows: usize) -> Fallible<Vec<Column<'a>>> {
        let mut columns = Vec::new();
        for (_, block) in self.read(name, Element::elements)? {
            let before = columns.len();
            if let Some(values) = block.numbers() {
                columns.extend(values.chunks(rows.max(1)).map(Column::Values));
            } else {
                let term = Self::new(block, &[&["levels", "coding", "times"]])?;
                let (levels, times) =
                    (term.integers("levels")?, term.optional("times", Self::numbers)?);
                if let Some(Element::Numbers(coding, cells)) = term.element("coding") {
                    let coding = coding.chunks((*cells).max(1));
                    columns.extend(
                        coding.map(|values| Column::Coded(Coded { levels, values, times })),
                    );
                }
            }
            if columns.len() == before {
                return Err(Error::Empty { what: "a design block" }.into());
            }
        }
        Ok(columns)
    }
}

/// The error for a name that is not one of the choices.
pub fn unknown(what: &'static str) -> Error {
    Error::Value { what, index: 0 }
}
