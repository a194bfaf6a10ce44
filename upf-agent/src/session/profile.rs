//! What holds for a whole session.

use pfcp::{PdnType, Snssai};

/// What a request says of the session as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Profile {
    pub dnn: Option<Box<str>>,
    pub slice: Option<(u8, Option<u32>)>,
    pub pdn_type: Option<u8>,
}

impl Profile {
    pub fn snssai(&self) -> Option<Snssai> {
        self.slice.map(|(sst, sd)| Snssai { sst, sd })
    }

    pub fn is(&self, pdn_type: PdnType) -> bool {
        self.pdn_type == Some(pdn_type.into())
    }
}
