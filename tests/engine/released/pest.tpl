ptf ~
k = ~k       ~
