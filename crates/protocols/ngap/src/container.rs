//! The protocol IE container, which messages and two of the transfers are made of.

use crate::Result;
use crate::ie::{Field, decode, encode};
use oxirush_ngap::ngap::{self as asn, Criticality};

/// Every message is an extensible SEQUENCE of one container, so any message type reads and writes them all.
type Envelope<'a> = asn::ErrorIndication<'a>;

#[derive(Default)]
pub(crate) struct Container<'a>(Vec<asn::ProtocolIEField<'a>>);

impl<'a> Container<'a> {
    pub(crate) fn decode(octets: &'a [u8]) -> Result<Self> {
        Ok(Self(decode::<Envelope>(octets)?.protocol_ies.0))
    }

    pub(crate) fn encode(self) -> Result<Vec<u8>> {
        encode(&Envelope::new(asn::ProtocolIEContainer(self.0)))
    }

    pub(crate) fn put(&mut self, id: u16, criticality: Criticality, field: &impl Field) -> Result<()> {
        self.0.extend(field.write()?.map(|octets| asn::ProtocolIEField::new(id, criticality, octets.into())));
        Ok(())
    }

    pub(crate) fn get<T: Field>(&self, id: u16, criticality: Criticality) -> Result<T> {
        let octets = self.0.iter().find(|field| field.id.0 == id).map(|field| field.value.as_slice());
        T::read(id, criticality == Criticality::ignore, octets)
    }
}

/// Declares a struct whose fields are the IEs of a container: `name: Type = id criticality`.
macro_rules! container {
    ($(#[$doc:meta])* $name:ident { $($field:ident: $kind:ty = $id:literal $criticality:ident),* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub struct $name {$(
            #[doc = concat!("Protocol IE ", $id, ".")]
            pub $field: $kind,
        )*}

        impl $name {
            #[allow(unused_mut, reason = "some containers have no fields")]
            fn to_container(&self) -> $crate::Result<Vec<u8>> {
                let mut container = $crate::container::Container::default();
                $(container.put($id, oxirush_ngap::ngap::Criticality::$criticality, &self.$field)?;)*
                container.encode()
            }

            fn from_container(octets: &[u8]) -> $crate::Result<Self> {
                let _container = $crate::container::Container::decode(octets)?;
                Ok(Self { $($field: _container.get($id, oxirush_ngap::ngap::Criticality::$criticality)?),* })
            }
        }
    };
}
pub(crate) use container;
