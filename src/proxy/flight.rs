//! Collapses requests that would ask the origin the same thing at the same time.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::error::ProxyError;
use super::fetch::Stored;
use crate::store::Epoch;

/// What the leader's answer means for those who waited.
#[derive(Clone)]
pub(super) enum Landing {
    Stored(Arc<Stored>),
    /// The answer was for the leader alone.
    Unshared {
        server_error: bool,
    },
    Failed(ProxyError),
}

/// Requests fly together if they have the same key and kind and start in the same chunk, so that a
/// seek does not wait for a viewer who is elsewhere in the title.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Destination {
    pub key: String,
    pub kind: u64,
    pub chunk: u64,
    /// A request that comes after an invalidation must not share an answer asked for before it.
    pub epoch: Epoch,
}

type Board = Mutex<HashMap<Destination, watch::Receiver<Option<Landing>>>>;

#[derive(Default)]
pub(super) struct Flights(Arc<Board>);

pub(super) enum Role {
    Leader(Lead),
    Follower(Follow),
}

impl Flights {
    pub fn board(&self, destination: Destination) -> Role {
        let mut board = self.0.lock();
        if let Some(receiver) = board.get(&destination) {
            return Role::Follower(Follow(receiver.clone()));
        }
        let (sender, receiver) = watch::channel(None);
        board.insert(destination.clone(), receiver);
        Role::Leader(Lead {
            board: self.0.clone(),
            destination,
            sender,
        })
    }
}

/// Releases the followers when dropped, with or without a landing.
pub(super) struct Lead {
    board: Arc<Board>,
    destination: Destination,
    sender: watch::Sender<Option<Landing>>,
}

impl Lead {
    pub fn land(self, landing: Landing) {
        self.sender.send_replace(Some(landing));
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.board.lock().remove(&self.destination);
    }
}

pub(super) struct Follow(watch::Receiver<Option<Landing>>);

impl Follow {
    /// None if the leader found that it need not ask the origin.
    pub async fn landing(mut self) -> Option<Landing> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}
