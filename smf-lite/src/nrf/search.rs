//! Which profiles a search finds (TS 29.510 6.2.3.2.3.1).

use crate::services::json::{NfId, Tac, Wire, number, parameter};
use ids5g::{Guami, Plmn, Snssai, Tai};
use sbi::{Problem, Request};
use serde_json::Value;

pub(crate) const TARGET_PLMNS: &str = "target-plmn-list";

pub(crate) const REQUESTER_PLMNS: &str = "requester-plmn-list";

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// A profile that leaves a list out stands for everything (TS 29.510 6.1.6.2.2).
fn covers(list: &Value, fits: impl FnMut(&Value) -> bool) -> bool {
    list.is_null() || items(list).any(fits)
}

/// The conditions of a search.
pub(crate) struct Search {
    kind: String,
    plmns: Option<Vec<Plmn>>,
    instance: Option<NfId>,
    slices: Option<Vec<Snssai>>,
    dnn: Option<String>,
    tai: Option<Tai>,
    guami: Option<Guami>,
    set: Option<String>,
    region: Option<String>,
}

impl Search {
    pub(crate) fn read(request: &Request) -> Result<Self, Problem> {
        parameter::<String>(request, "requester-nf-type")?;
        Ok(Self {
            kind: parameter(request, "target-nf-type")?,
            plmns: parameter(request, TARGET_PLMNS)?,
            instance: parameter(request, "target-nf-instance-id")?,
            slices: parameter(request, "snssais")?,
            dnn: parameter(request, "dnn")?,
            tai: parameter(request, "tai")?,
            guami: parameter(request, "guami")?,
            set: parameter(request, "amf-set-id")?,
            region: parameter(request, "amf-region-id")?,
        })
    }

    pub(super) fn finds(&self, id: &str, profile: &Value) -> bool {
        let info = &profile[format!("{}Info", self.kind.to_lowercase())];
        let is_wanted = |slice: &Value| {
            self.slices.as_ref().is_none_or(|wanted| Snssai::get(slice).is_some_and(|slice| wanted.contains(&slice)))
        };
        let same = |wanted: &Option<String>, value: &Value| {
            wanted.as_ref().is_none_or(|wanted| value.as_str().is_some_and(|text| text.eq_ignore_ascii_case(wanted)))
        };

        let has_dnn =
            |item: &Value| items(&item["dnnSmfInfoList"]).any(|of| of["dnn"] == "*" || same(&self.dnn, &of["dnn"]));
        let has_area = |tai: Tai| {
            let spans = |range: &Value| {
                let ends = Tac::get(&range["start"]).zip(number(&range["end"], 24));
                ends.is_some_and(|(start, end)| start.0 <= tai.tac && u64::from(tai.tac) <= end)
            };
            let in_range =
                |of: &Value| Wire::get(&of["plmnId"]) == Some(tai.plmn) && items(&of["tacRangeList"]).any(spans);
            items(&info["taiRangeList"]).any(in_range)
                || items(&info["taiList"]).any(|listed| Tai::get(listed) == Some(tai))
                || info["taiRangeList"].is_null() && info["taiList"].is_null()
        };

        profile["nfType"] == self.kind
            && profile["nfStatus"] == "REGISTERED"
            && self.plmns.as_ref().is_none_or(|wanted| {
                covers(&profile["plmnList"], |of| Plmn::get(of).is_some_and(|of| wanted.contains(&of)))
            })
            && self.instance.as_ref().is_none_or(|wanted| wanted.0 == id)
            && covers(&profile["sNssais"], is_wanted)
            && covers(&info["sNssaiSmfInfoList"], |item| is_wanted(&item["sNssai"]) && has_dnn(item))
            && self.tai.is_none_or(has_area)
            && self.guami.is_none_or(|guami| items(&info["guamiList"]).any(|listed| Guami::get(listed) == Some(guami)))
            && same(&self.set, &info["amfSetId"])
            && same(&self.region, &info["amfRegionId"])
    }
}
