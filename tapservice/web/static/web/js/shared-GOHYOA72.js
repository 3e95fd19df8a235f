async function a(t,r,e){try{let n=await fetch(t,{signal:e});return new DOMParser().parseFromString(await n.text(),"text/html").querySelector(r)}catch{return null}}export{a};
