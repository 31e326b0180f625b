//! Names, paths, sizes and ages, as messages show them to people.

mod age;
mod quoted;
mod size;

pub use age::{Age, parse as parse_age};
pub use quoted::{escaped, is_part_of_a_letter, quoted};
pub use size::{Size, parse as parse_size};
