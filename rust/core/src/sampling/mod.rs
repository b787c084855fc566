//! Inner loops of the samplers.

mod assembly;
mod gram;
mod likelihood;
mod transport;
mod truncated;

pub use assembly::{Lookup, add_term, scatter_add};
pub use gram::{Laplacian, Product};
pub use likelihood::{Family, Observation, Remainder};
pub use transport::Transport;
pub use truncated::sweep_orthant;
