async function a(t,e,r){try{let n=await fetch(t,{signal:r});return new DOMParser().parseFromString(await n.text(),"text/html").querySelector(e)}catch{return null}}export{a};
