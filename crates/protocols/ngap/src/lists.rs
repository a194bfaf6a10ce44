//! IEs that are lists. ASN.1 names many lists of one shape; one of those names stands for all.

use crate::ie::{Field, decode, encode, get_connections, get_guami, get_plmn, get_slice, get_tac, get_tai};
use crate::ie::{put_connections, put_guami, put_plmn, put_slice, put_tac, put_tai};
use crate::{Result, types::*};
use ids5g::{Guami, Snssai, Tai};
use oxirush_ngap::ngap as asn;

/// Implements [`Field`] for a `Vec` from the conversions of one item.
macro_rules! list {
    ($($ours:ty: $list:ident, |$value:ident| $put:expr, |$decoded:ident| $get:expr;)*) => {$(
        impl $crate::ie::Field for Vec<$ours> {
            fn write(&self) -> Result<Option<Vec<u8>>> {
                let list = asn::$list(self.iter().map(|$value| $put).collect());
                (!self.is_empty()).then(|| encode(&list)).transpose()
            }

            fn read(_: u16, _: bool, octets: Option<&[u8]>) -> Result<Self> {
                let Some(octets) = octets else { return Ok(Vec::new()) };
                decode::<asn::$list>(octets)?.0.into_iter().map(|$decoded| Ok($get)).collect()
            }
        }
    )*};
}
pub(crate) use list;

list! {
    Snssai: AllowedNSSAI, |slice| asn::AllowedNSSAIItem::new(put_slice(*slice), None), |item| get_slice(&item.s_nssai);
    Tai: TAIListForPaging, |tai| asn::TAIListForPagingItem::new(put_tai(*tai), None), |item| get_tai(&item.tai)?;
    Guami: ServedGUAMIList,
        |guami| asn::ServedGUAMIItem::new(put_guami(*guami), None, None),
        |item| get_guami(&item.guami)?;
    ServedNetwork: PLMNSupportList,
        |network| asn::PLMNSupportItem::new(put_plmn(network.plmn), put_slices(&network.slices), None),
        |item| ServedNetwork { plmn: get_plmn(&item.plmn_identity)?, slices: get_slices(&item.slice_support_list) };
    SessionItem: PDUSessionResourceSetupListSURes,
        |item| asn::PDUSessionResourceSetupItemSURes::new(asn::PDUSessionID(item.id), (&item.transfer).into(), None),
        |item| SessionItem { id: item.pdu_session_id.0, transfer: item.pdu_session_resource_setup_response_transfer.into() };
    SessionSetup: PDUSessionResourceSetupListSUReq,
        |item| asn::PDUSessionResourceSetupItemSUReq::new(
            asn::PDUSessionID(item.id),
            item.nas.as_ref().map(|nas| asn::NASPDU(nas.into())),
            put_slice(item.slice),
            (&item.transfer).into(),
            None,
        ),
        |item| SessionSetup {
            id: item.pdu_session_id.0,
            nas: item.pdu_session_nas_pdu.map(|nas| nas.0.into()),
            slice: get_slice(&item.s_nssai),
            transfer: item.pdu_session_resource_setup_request_transfer.into(),
        };
    SessionModify: PDUSessionResourceModifyListModReq,
        |item| asn::PDUSessionResourceModifyItemModReq::new(
            asn::PDUSessionID(item.id),
            item.nas.as_ref().map(|nas| asn::NASPDU(nas.into())),
            (&item.transfer).into(),
            item.slice.and_then(slice_extension),
        ),
        |item| SessionModify {
            slice: extended_slice(item.ie_extensions.as_ref())?,
            id: item.pdu_session_id.0,
            nas: item.nas_pdu.map(|nas| nas.0.into()),
            transfer: item.pdu_session_resource_modify_request_transfer.into(),
        };
    SessionHandover: PDUSessionResourceSetupListHOReq,
        |item| asn::PDUSessionResourceSetupItemHOReq::new(
            asn::PDUSessionID(item.id),
            put_slice(item.slice),
            (&item.transfer).into(),
            None,
        ),
        |item| SessionHandover {
            id: item.pdu_session_id.0,
            slice: get_slice(&item.s_nssai),
            transfer: item.handover_request_transfer.into(),
        };
}

fn put_slices(slices: &[Snssai]) -> asn::SliceSupportList {
    asn::SliceSupportList(slices.iter().map(|slice| asn::SliceSupportItem::new(put_slice(*slice), None)).collect())
}

fn get_slices(list: &asn::SliceSupportList) -> Vec<Snssai> {
    list.0.iter().map(|item| get_slice(&item.s_nssai)).collect()
}

impl Field for Vec<UeIds> {
    fn write(&self) -> Result<Option<Vec<u8>>> {
        (!self.is_empty()).then(|| encode(&put_connections(self))).transpose()
    }

    fn read(_: u16, _: bool, octets: Option<&[u8]>) -> Result<Self> {
        octets.map_or(Ok(Vec::new()), |octets| Ok(get_connections(&decode(octets)?)))
    }
}

impl Field for Vec<ServedArea> {
    fn write(&self) -> Result<Option<Vec<u8>>> {
        let item = |area: &ServedArea| {
            let network = asn::BroadcastPLMNItem::new(put_plmn(area.tai.plmn), put_slices(&area.slices), None);
            asn::SupportedTAItem::new(put_tac(area.tai.tac), asn::BroadcastPLMNList(vec![network]), None)
        };
        (!self.is_empty()).then(|| encode(&asn::SupportedTAList(self.iter().map(item).collect()))).transpose()
    }

    fn read(_: u16, _: bool, octets: Option<&[u8]>) -> Result<Self> {
        let mut areas = Vec::new();
        for item in octets.map(decode::<asn::SupportedTAList>).transpose()?.into_iter().flat_map(|list| list.0) {
            for network in &item.broadcast_plmn_list.0 {
                let tai = Tai { plmn: get_plmn(&network.plmn_identity)?, tac: get_tac(&item.tac) };
                areas.push(ServedArea { tai, slices: get_slices(&network.tai_slice_support_list) });
            }
        }
        Ok(areas)
    }
}

/// The extension IE that gives a session another slice.
const S_NSSAI: u16 = 148;

fn slice_extension(slice: Snssai) -> Option<asn::ProtocolExtensionContainer<'static>> {
    let id = asn::ProtocolExtensionID(S_NSSAI);
    let value = encode(&put_slice(slice)).ok()?;
    Some(asn::ProtocolExtensionContainer(vec![asn::ProtocolExtensionField::new(
        id,
        asn::Criticality::reject,
        value.into(),
    )]))
}

fn extended_slice(extensions: Option<&asn::ProtocolExtensionContainer>) -> Result<Option<Snssai>> {
    let field = extensions.and_then(|list| list.0.iter().find(|field| field.id.0 == S_NSSAI));
    field.map(|field| Ok(get_slice(&decode(field.extension_value.as_slice())?))).transpose()
}
