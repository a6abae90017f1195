// The colours are those of the report.
export const STYLE = `
*{box-sizing:border-box}
body{margin:0;background:#f4f5f7;color:#1b2330;font:15px/1.45 system-ui,-apple-system,"Segoe UI",Roboto,"Liberation Sans",sans-serif}
main{max-width:1080px;margin:0 auto;padding:24px 20px}
header,section{background:#fff;border:1px solid #dde1e7;border-radius:8px;padding:18px 22px;margin-bottom:14px;overflow-wrap:anywhere}
.good{--ink:#14663c;--paper:#e3f5ea}.warn{--ink:#744600;--paper:#fdf1d3}.bad{--ink:#a3241f;--paper:#fce8e6}.calm{--ink:#3c4554;--paper:#e7eaee}
header{border-color:var(--ink);border-left-width:8px;background:var(--paper)}
h1{margin:4px 0;font-size:28px;line-height:1.2;color:var(--ink)}h2{margin:0 0 10px;font-size:17px}p{margin:6px 0}
a{color:#1d57a5}small,footer,th,dt,.soft{color:#566070;font-size:13px}small{display:block}footer{text-align:center}
.tag{display:inline-block;padding:1px 9px;border-radius:10px;font-size:13px;font-weight:600;white-space:nowrap;color:var(--ink);background:var(--paper)}
table{width:100%;border-collapse:collapse}th{font-weight:600;text-align:left;padding:0 20px 6px 0}
td{padding:8px 20px 8px 0;vertical-align:top}td:last-child,th:last-child{padding-right:0}tbody{border-top:1px solid #e7eaee}
.short{white-space:nowrap;width:1%}.changes td{padding-top:5px;padding-bottom:5px}
.failures td{padding-top:0}ul{margin:0;padding:8px 12px;border-radius:6px;background:#f4f5f7;list-style:none;font-size:14px}li+li{margin-top:4px}
dl{margin:0;display:grid;grid-template-columns:max-content minmax(0,1fr);gap:6px 20px;align-items:baseline}dd{margin:0}
pre{margin:6px 0 0;padding:9px 12px;border-radius:6px;background:#1b2330;color:#fff;white-space:pre-wrap;user-select:all;font:13px/1.5 ui-monospace,Menlo,Consolas,"DejaVu Sans Mono",monospace}
@media (max-width:720px){
main{padding:10px}header,section{padding:14px}h1{font-size:23px}
thead{display:none}table,tbody,tr,td{display:block}tbody{padding:8px 0}td,.changes td{padding:1px 0}.short{width:auto;white-space:normal}
td[data-label]{display:flex;gap:12px;align-items:baseline}td[data-label]:before{content:attr(data-label);flex:0 0 84px;color:#566070;font-size:13px}
.changes .short{display:inline-block;margin-right:10px}.failures td{padding-top:6px}dl{display:block}dd{margin-bottom:8px}
}
`;
