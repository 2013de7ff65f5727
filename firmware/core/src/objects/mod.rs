//! What several commands do to objects.

mod bytes;
mod gathering;
mod lifecycle;

pub use self::bytes::{change_encoded, set_length, write_bytes};
pub use self::gathering::Gathering;
pub use self::lifecycle::{
    choose_id, create_object, create_requested, empty_container, ensure_partition,
    ensure_user_object, free_ids, parent, remove_object,
};
