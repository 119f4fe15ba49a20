rate = {{rate}}
room = {{room}}
initial = {{initial}}
