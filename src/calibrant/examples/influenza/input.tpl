beta = {{beta}}
gamma = {{gamma}}
pupils = {{pupils}}
days = 14
