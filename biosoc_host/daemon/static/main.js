// Joins the views, and shows the one that the address names.

import { Connection } from "./connection.js";
import { ContactView } from "./contact.js";
import { $ } from "./dom.js";
import { connectKeys } from "./keys.js";
import { LiveTraces } from "./live.js";
import { showLost, showStatus } from "./readouts.js";
import { RecordView } from "./record.js";
import { ReviewView } from "./review.js";
import { SetupView } from "./setup.js";

const hasDevice = document.documentElement.dataset.mode === "live";
/** A view can have `update(status)`, `show(visible)` and `shortcuts`. The status is null without a connection. */
const views = { review: new ReviewView(!hasDevice) };
let current = null;

function showView() {
  const name = location.hash.slice(1);
  const wanted = Object.hasOwn(views, name) ? name : hasDevice ? "record" : "review";
  if (wanted === current) return;
  current = wanted;
  for (const [name, view] of Object.entries(views)) {
    $(`${name}-view`).hidden = name !== current;
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === current ? "page" : null;
    view.show?.(name === current);
  }
}

function connect() {
  const update = (status) => Object.values(views).forEach((view) => view.update?.(status));
  const connection = new Connection(
    (message) => {
      if (message.type !== "status") return views.record.take(message);
      showStatus(message);
      update(message);
    },
    (reason) => {
      showLost(reason);
      update(null);
    },
  );
  const traces = new LiveTraces((message) => connection.send(message));
  Object.assign(views, { setup: new SetupView(), contact: new ContactView(), record: new RecordView(traces) });
  update(null);
  connection.run();
}

if (hasDevice) connect();
addEventListener("hashchange", showView);
showView();
connectKeys(() => views[current].shortcuts ?? {});
