//! The ways in which a call from R can fail.

use std::any::Any;

use fulcrum_core::error::Error;

pub enum Failure {
    Core(Error),
    /// A list from R has an element of this name, which nothing reads.
    UnknownField(String),
    Panic(String),
    /// R began to jump out of the call, and the jump is waiting to be resumed.
    Jump,
}

pub type Fallible<T> = Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Core(error)
    }
}

/// For a part of a request that is read within the core's work, where it cannot meet a jump.
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Core(error) => error,
            _ => Self::Value { what: "the fields of a list", index: 0 },
        }
    }
}

impl Failure {
    pub fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let text = payload.downcast_ref::<&str>().map(|text| (*text).to_owned());
        Self::Panic(text.or_else(|| payload.downcast_ref::<String>().cloned()).unwrap_or_default())
    }
}
