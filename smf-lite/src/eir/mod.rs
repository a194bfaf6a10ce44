//! The 5G-EIR: refuses the devices that the operator lists.

use crate::services::EquipmentCheck;
use async_trait::async_trait;
use nas::Pei;
use std::cell::RefCell;
use std::collections::HashSet;

/// The digits of a type allocation code, which names a model.
const MODEL: usize = 8;
/// The digits that name one device.
const DEVICE: usize = 14;

#[derive(Default)]
pub(crate) struct Eir {
    blocked: RefCell<HashSet<String>>,
}

impl Eir {
    pub(crate) fn set(&self, blocked: &[String]) {
        self.blocked.replace(blocked.iter().map(|entry| entry.chars().take(DEVICE).collect()).collect());
    }
}

#[async_trait(?Send)]
impl EquipmentCheck for Eir {
    async fn is_permitted(&self, pei: Option<&Pei>) -> bool {
        let blocked = self.blocked.borrow();
        let Some(pei) = pei else { return blocked.is_empty() };
        !blocked.contains(pei.device()) && !blocked.contains(&pei.device()[..MODEL])
    }
}
