"""A fixed page that fetches a report or a dataset's page with the token that Airflow's UI has stored."""

from __future__ import annotations

import base64
import hashlib

from contribution_bounding.report.page import CONTENT_POLICY, REFRESH_SECONDS

SCRIPT = f"""
async function show() {{
  const headers = {{Authorization: "Bearer " + localStorage.getItem("token")}};
  const reply = await fetch(location.search ? "report" + location.search : "dataset", {{headers}});
  const why = reply.status == 404 ? "There is no such page." : "Log in to Airflow as someone who may read this DAG.";
  const page = reply.ok ? await reply.text() : why;
  document.querySelector("iframe").srcdoc = page;
  if (page.includes('<meta http-equiv="refresh"')) setTimeout(show, {REFRESH_SECONDS * 1000});
}}
show();
"""
PAGE = f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Contribution bounding</title>
<iframe title="Bounding" sandbox style="position: fixed; inset: 0; width: 100%; height: 100%; border: 0"></iframe>
<script>{SCRIPT}</script>
"""
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
POLICY = f"{CONTENT_POLICY}; script-src 'sha256-{_DIGEST}'; connect-src 'self'; frame-ancestors 'self'"
