// The style and the script of the HTML report.

export const PAGE_SIZE = 100;

export const STYLE = `
*{box-sizing:border-box;print-color-adjust:exact;-webkit-print-color-adjust:exact}
body{margin:0;background:#f4f5f7;color:#1b2330;font:15px/1.45 system-ui,-apple-system,"Segoe UI",Roboto,"Liberation Sans",sans-serif}
main{max-width:1080px;margin:0 auto;padding:24px 20px}
header,section{background:#fff;border:1px solid #dde1e7;border-radius:8px;padding:18px 22px;margin-bottom:14px;overflow-wrap:anywhere}
header{border-left:8px solid}
header.good{border-color:#1a7f4b;background:#eff9f3}.good h1{color:#14663c}.good h1 span{background:#1a7f4b}
header.warn{border-color:#b26a00;background:#fff8e8}.warn h1{color:#855000}.warn h1 span{background:#b26a00}
header.bad{border-color:#c0302b;background:#fdf2f1}.bad h1{color:#a3241f}.bad h1 span{background:#c0302b}
h1{margin:6px 0;font-size:30px;line-height:1.2;display:flex;align-items:center;gap:12px}
h1 span{flex:none;width:34px;height:34px;border-radius:50%;color:#fff;font-size:21px;line-height:34px;text-align:center}
h2{margin:0 0 10px;font-size:17px}
p{margin:6px 0}header ul{margin:8px 0 0;padding-left:20px}.lead{font-size:17px}.advice{margin-top:12px;font-weight:600}
.about,.soft,small,footer,.axis,.legend,.scale,#range{color:#566070;font-size:13px}
small{display:block;font-weight:400}footer{text-align:center}.note{color:#1b2330}.yes{color:#14663c}.no{color:#a3241f}
pre,code{font:12.5px/1.5 ui-monospace,Menlo,Consolas,"DejaVu Sans Mono",monospace}
pre{margin:6px 0 0;padding:9px 12px;border-radius:6px;background:#1b2330;color:#fff;font-size:14px;white-space:pre-wrap;user-select:all}
table{width:100%;border-collapse:collapse}
th,td{padding:8px 16px 8px 0;text-align:left;vertical-align:top}th:last-child,td:last-child{padding-right:0}
thead th{color:#566070;font-size:13px;font-weight:600;padding-top:0}
.stack tbody tr,.stack tfoot tr,.plain li{border-top:1px solid #e7eaee}tfoot{font-weight:600}
.n{text-align:right;white-space:nowrap;font-variant-numeric:tabular-nums}
.plain{margin:0;padding:0;list-style:none}.plain li{padding:8px 0}
.charts{display:grid;grid-template-columns:repeat(2,minmax(0,1fr));gap:32px}
figure{margin:0}figcaption{font-weight:600;font-size:14px;margin-bottom:20px}
.plot{display:flex;gap:8px;height:100px}
.scale{display:flex;flex-direction:column;justify-content:space-between;margin:-9px 0;text-align:right;white-space:nowrap}
.bars{flex:1;min-width:0;display:flex;gap:3px;border-top:1px dashed #dde1e7;border-bottom:1px solid #98a1ae}
.bar{flex:1;max-width:34px;position:relative;display:flex;flex-direction:column-reverse;background:#f1f3f6}
.bar i{display:block;min-height:2px}.bar b{position:absolute;top:-18px;left:0;font-size:11px;white-space:nowrap}
.cut:last-child b{left:auto;right:0}
.cut:before{content:"";position:absolute;top:12px;left:0;right:0;height:5px;background:#fff;transform:skewY(-14deg)}
.failed:after{content:"×";position:absolute;top:100%;left:0;right:0;text-align:center;line-height:14px}
.failed:after,.legend em{color:#c0302b;font-weight:700;font-style:normal}
.axis{display:flex;justify-content:space-between;gap:12px;margin-top:14px;font-size:12px}
.legend span{margin-right:14px;white-space:nowrap}.legend i{display:inline-block;width:10px;height:10px;margin-right:5px;border-radius:2px}
i.created{background:#2563b8}i.updated{background:#86b6ee}i.deleted{background:#5b6472}i.remaining{background:#c0302b}i.repaired{background:#5fbf8c}
.ages th,.ages td{padding-top:2px;padding-bottom:2px;vertical-align:middle;font-size:14px}.ages th{font-weight:400;white-space:nowrap}
.track{width:100%}.track i{display:block;height:13px;min-width:2px;border-radius:2px}
.age0{background:#1a7f4b}.age1{background:#5fbf8c}.age2{background:#a9cf7a}.age3{background:#e5bd4c}.age4{background:#dd8436}.age5{background:#a5541a}.damaged{background:#c0302b}
.findings{table-layout:fixed}.findings th:first-child{width:108px}.findings th:last-child{width:40%}
.tag{display:inline-block;padding:1px 8px;border-radius:10px;font-size:12px;background:#fbe0de;color:#a3241f;white-space:nowrap}
.tag.stale{background:#fdeec8;color:#744600}.tag.extra{background:#e7eaee;color:#3c4554}.tag.done{background:#d9f2e3;color:#14663c}.tag:empty{display:none}
.tag.created,.tag.updated{background:#dfeafa;color:#1d4f94}.tag.deleted{background:#e7eaee;color:#3c4554}
.changes{margin:0;padding:0;list-style:none;font-size:14px}.changes li{display:flex;align-items:baseline;gap:10px;padding:2px 0}.changes .tag{flex:0 0 76px;text-align:center}
summary{cursor:pointer;margin:6px 0;color:#566070;font-size:13px}
.verdict:before{content:"! "}.verdict.good:before{content:"✓ "}.verdict.good{color:#14663c}.verdict.warn{color:#855000}.verdict.bad{color:#a3241f}
.values code{display:block;padding-left:64px;position:relative;word-break:break-all}
.values code:before{content:attr(data-label);position:absolute;left:0;color:#566070;font-family:system-ui,"Liberation Sans",sans-serif}
.tools,#controls:not([hidden]){display:flex;flex-wrap:wrap;gap:8px;align-items:center}.tools{margin-bottom:14px}#controls{flex:1 1 420px}
select,input,button{font:inherit;font-size:14px;padding:5px 10px;border:1px solid #b9c0ca;border-radius:6px;background:#fff;color:inherit}
input{flex:1 1 130px;min-width:0}button{cursor:pointer}button:disabled{opacity:.45;cursor:default}
@media (max-width:680px){
main{padding:10px}header,section{padding:14px}h1{font-size:24px}.charts{grid-template-columns:minmax(0,1fr);gap:20px}
.stack thead{display:none}.stack,.stack tbody,.stack tfoot,.stack tr,.stack td{display:block}.stack tr{padding:8px 0}.stack td{padding:1px 0}
.values code{font-size:11px;padding-left:56px}
.stack td.n{display:flex;justify-content:space-between}.stack td.n:before{content:attr(data-label);color:#566070}
}
@media print{
body{background:#fff;font-size:12px}main{padding:0}#controls{display:none!important}
header,tr,li,#runs,#ages{break-inside:avoid}h2{break-after:avoid}pre{background:#fff;color:#000;border:1px solid}
}
`;

/** Fills copies of the first row, with `textContent` only. */
export const SCRIPT = `
(async () => {
  const find = (selector) => document.querySelector("#findings " + selector);
  const [body, kind, search, range] = ["tbody", "select", "input", "#range"].map(find);
  const template = body.rows[0].cloneNode(true);
  const all = [];
  for (const block of document.querySelectorAll('script[type="application/gzip"]')) {
    const text = atob(block.textContent);
    const bytes = new Uint8Array(text.length).map((_, index) => text.charCodeAt(index));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    all.push(...(await new Response(stream).json()));
  }
  const number = (value) => value.toLocaleString("en");
  let matching = all;
  let start = 0;
  const show = (from) => {
    start = from;
    const page = matching.slice(start, start + ${PAGE_SIZE});
    body.replaceChildren(...page.map((cells) => {
      const row = template.cloneNode(true);
      row.querySelectorAll("b, span, small, code").forEach((element, index) => { element.textContent = cells[index]; });
      row.querySelector("b").className = "tag " + cells[0];
      return row;
    }));
    range.textContent = page.length ? number(start + 1) + "–" + number(start + page.length) + " of " + number(matching.length) : "No match";
    find("#previous").disabled = start === 0;
    find("#next").disabled = start + page.length >= matching.length;
  };
  kind.onchange = search.oninput = () => {
    const text = search.value.trim().toLowerCase();
    matching = all.filter((cells) =>
      (!kind.value || (cells[1] || cells[0]) === kind.value) && (!text || cells.some((cell) => cell.toLowerCase().includes(text))));
    show(0);
  };
  find("#previous").onclick = () => show(start - ${PAGE_SIZE});
  find("#next").onclick = () => show(start + ${PAGE_SIZE});
  show(0);
  find("#controls").hidden = false;
})();
`;
